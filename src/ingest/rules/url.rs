//! The path and the host of a URL or of a request's target, and the address in a text.

use std::fmt::Write;
use std::net::{IpAddr, Ipv6Addr};

use crate::ingest::scan;
use crate::route::is_number;

/// The path alone. The target of a request to a proxy is a whole URL.
#[inline]
pub(crate) fn path(target: &str) -> &str {
    let target = &target[..scan::find(target.as_bytes(), *b"?#").unwrap_or(target.len())];
    if target.starts_with('/') {
        return target;
    }
    match target.split_once("://") {
        Some((scheme, rest)) if scheme.bytes().all(|byte| byte.is_ascii_alphanumeric()) => {
            rest.find('/').map_or("/", |start| &rest[start..])
        }
        _ => target,
    }
}

/// One spelling for the paths that a server takes for the same. It follows section 6.2.2 of
/// RFC 3986, and also drops empty segments, and with them a last slash.
pub(super) fn normalize(path: &str) -> String {
    let mut normal = String::with_capacity(path.len() + 1);
    for segment in path.split('/') {
        let start = normal.len();
        normal.push('/');
        push_unescaped(&mut normal, segment);
        match &normal[start + 1..] {
            "" | "." => normal.truncate(start),
            ".." => normal.truncate(normal[..start].rfind('/').unwrap_or(0)),
            _ => {}
        }
    }
    match (path.starts_with('/'), normal.is_empty()) {
        (true, true) => normal.push('/'),
        (false, false) => drop(normal.remove(0)),
        _ => {}
    }
    normal
}

/// Undoes each escape of a character that needs none, and writes the others in capitals.
fn push_unescaped(text: &mut String, segment: &str) {
    let mut parts = segment.split('%');
    text.push_str(parts.next().unwrap_or_default());
    for part in parts {
        let digits = part.get(..2).filter(|it| it.bytes().all(|byte| byte.is_ascii_hexdigit()));
        match digits.and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => {
                text.push(byte.into())
            }
            Some(byte) => _ = write!(text, "%{byte:02X}"),
            None => text.push('%'),
        }
        text.push_str(&part[digits.map_or(0, str::len)..]);
    }
}

/// The host of `host:port`, `[address]:port` or a URL.
pub(crate) fn host(text: &str) -> &str {
    let text = match text.split_once("://") {
        Some((_, rest)) => {
            rest.split(['/', '?', '#']).next().and_then(|it| it.rsplit('@').next()).unwrap_or(rest)
        }
        None => text.trim(),
    };
    if let Some((inside, _)) = text.strip_prefix('[').and_then(|it| it.split_once(']')) {
        return inside;
    }
    let is_v6 = |text: &str| text.parse::<Ipv6Addr>().is_ok();
    match text.rsplit_once(':') {
        // Without brackets, a text that is a valid IPv6 address as it stands has no port.
        Some((host, port))
            if is_number(port) && (!host.contains(':') || (!is_v6(text) && is_v6(host))) =>
        {
            host
        }
        _ => text,
    }
}

/// The address in `text`, with or without a port.
pub(crate) fn address(text: &str) -> Option<IpAddr> {
    Some(host(text).split('%').next()?.parse::<IpAddr>().ok()?.to_canonical())
}
