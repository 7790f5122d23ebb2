//! Turns a URL path into a route, by replacing each number or id in it with `:id`.

use std::borrow::Cow;

pub(crate) const UUID_BYTES: usize = 36;
pub(crate) const LONG_HEX_DIGITS: usize = 12;

pub(crate) fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub(crate) fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

pub(crate) fn is_uuid(text: &str) -> bool {
    let fits = |(at, byte): (usize, u8)| match at {
        8 | 13 | 18 | 23 => byte == b'-',
        _ => byte.is_ascii_hexdigit(),
    };
    text.len() == UUID_BYTES && text.bytes().enumerate().all(fits)
}

pub(crate) fn route(path: &str) -> Cow<'_, str> {
    let is_id =
        |it: &str| is_number(it) || is_uuid(it) || (it.len() >= LONG_HEX_DIGITS && is_hex(it));
    let (mut route, mut copied, mut start) = (String::new(), 0, 0);
    for segment in path.as_bytes().split(|&byte| byte == b'/') {
        let end = start + segment.len();
        if segment.first().is_some_and(u8::is_ascii_hexdigit) && is_id(&path[start..end]) {
            route.reserve((path.len() + 8).saturating_sub(route.len()));
            route.push_str(&path[copied..start]);
            route.push_str(":id");
            copied = end;
        }
        start = end + 1;
    }
    if copied == 0 { path.into() } else { (route + &path[copied..]).into() }
}
