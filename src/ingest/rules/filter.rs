//! What a template can do to a field's value.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::url::{address, host, normalize, path};
use crate::ingest::diagnostics::{Error, quote};
use crate::route::{LONG_HEX_DIGITS, UUID_BYTES, is_hex, is_uuid, route};

/// A filter that rewrites text reads this much of it, which is four times the longest item.
pub(crate) const REWRITTEN_BYTES: usize = 16 << 10;
/// The memory for a filter's input and its output, each of which may have doubled in size.
pub(crate) const FILTER_SCRATCH_BYTES: usize = 8 * REWRITTEN_BYTES;

#[derive(Debug, Clone)]
pub(crate) enum Filter {
    Lower,
    Trim,
    Path,
    Normalize,
    Route,
    Segments(usize),
    First,
    Host,
    /// The bits to keep of an IPv4 and of an IPv6 address.
    Net(u32, u32),
    Mask,
    Max(usize),
    Default(String),
}

impl Filter {
    pub(super) fn parse(text: &str) -> Result<Self, Error> {
        let (name, argument) =
            text.split_once(':').map_or((text, None), |(it, rest)| (it, Some(rest)));
        let count = || argument?.trim().parse().ok().filter(|&count: &usize| count > 0);
        let bits = |text: &str, max| text.trim().parse().ok().filter(|&bits: &u32| bits <= max);
        let filter = match (name.trim(), argument) {
            ("lower", None) => Some(Self::Lower),
            ("trim", None) => Some(Self::Trim),
            ("path", None) => Some(Self::Path),
            ("normalize", None) => Some(Self::Normalize),
            ("route", None) => Some(Self::Route),
            ("first", None) => Some(Self::First),
            ("host", None) => Some(Self::Host),
            ("mask", None) => Some(Self::Mask),
            ("segments", _) => count().map(Self::Segments),
            ("max", _) => count().map(Self::Max),
            ("default", Some(text)) => Some(Self::Default(text.into())),
            ("net", sizes) => {
                let sizes = sizes.unwrap_or("24");
                let (v4, v6) = sizes.split_once(':').unwrap_or((sizes, "64"));
                bits(v4, 32).zip(bits(v6, 128)).map(|(v4, v6)| Self::Net(v4, v6))
            }
            _ => None,
        };
        filter.ok_or_else(|| {
            Error::invalid(format!(
                "{} is not a filter; use lower, trim, path, normalize, route, segments:N, first, \
                 host, net:24:64, mask, max:N or default:TEXT",
                quote(text)
            ))
        })
    }

    /// Whether its output may be up to twice as long as its input.
    pub(crate) fn may_double(&self) -> bool {
        matches!(self, Self::Lower | Self::Route)
    }

    /// The most bytes that it adds to its input, apart from any doubling.
    pub(super) fn own_bytes(&self) -> usize {
        match self {
            Self::Default(text) => 3 * text.len(),
            Self::Net(..) => 48,
            Self::Route | Self::Normalize => 1,
            _ => 0,
        }
    }

    /// `None` is a missing value.
    #[inline(always)]
    pub(crate) fn apply<'a>(&'a self, value: Option<Cow<'a, str>>) -> Option<Cow<'a, str>> {
        if let Self::Default(text) = self {
            return value.filter(|it| !matches!(&**it, "" | "-")).or(Some(text.into()));
        }
        match value? {
            Cow::Borrowed(text) => self.change(text),
            Cow::Owned(text) => self.change(&text).map(|it| it.into_owned().into()),
        }
    }

    fn change<'a>(&self, text: &'a str) -> Option<Cow<'a, str>> {
        let head = |text: &'a str, bytes| &text[..text.floor_char_boundary(bytes)];
        Some(match *self {
            Self::Lower => head(text, REWRITTEN_BYTES).to_lowercase().into(),
            Self::Trim => text.trim().into(),
            Self::Path => path(text).into(),
            Self::Normalize => normalize(head(path(text), REWRITTEN_BYTES)).into(),
            Self::Route => route(head(path(text), REWRITTEN_BYTES)),
            Self::Segments(count) => {
                let path = path(text);
                let mut ends = path.match_indices('/').filter(|&(at, _)| at > 0);
                ends.nth(count - 1).map_or(path, |(end, _)| &path[..end]).into()
            }
            Self::First => text.split(',').next().unwrap_or_default().trim().into(),
            Self::Host => host(text).into(),
            Self::Net(v4, v6) => network(address(text)?, v4, v6).into(),
            Self::Mask => mask(head(text, REWRITTEN_BYTES)).into(),
            Self::Max(bytes) => head(text, bytes).into(),
            Self::Default(_) => text.into(),
        })
    }
}

fn network(address: IpAddr, v4: u32, v6: u32) -> String {
    match address {
        IpAddr::V4(it) => {
            format!("{}/{v4}", Ipv4Addr::from(it.to_bits() & u32::MAX.unbounded_shl(32 - v4)))
        }
        IpAddr::V6(it) => {
            format!("{}/{v6}", Ipv6Addr::from(it.to_bits() & u128::MAX.unbounded_shl(128 - v6)))
        }
    }
}

fn mask(text: &str) -> String {
    let mut masked = String::with_capacity(text.len());
    // A decimal, an IP address or a time becomes a single `#`.
    let hide = |masked: &mut String| match masked.as_bytes() {
        [.., b'#', b'.' | b':'] => drop(masked.pop()),
        [.., b'#'] => {}
        _ => masked.push('#'),
    };
    let mut rest = text;
    while let Some(start) = rest.find(|it: char| it.is_ascii_alphanumeric()) {
        masked += &rest[..start];
        rest = &rest[start..];
        let uuid = rest.get(..UUID_BYTES).filter(|it| is_uuid(it));
        let word =
            uuid.unwrap_or(&rest[..rest.bytes().take_while(u8::is_ascii_alphanumeric).count()]);
        let has_digit = word.bytes().any(|byte| byte.is_ascii_digit());
        let is_id = (is_hex(word) && word.len() >= if has_digit { 7 } else { LONG_HEX_DIGITS })
            || word.strip_prefix("0x").is_some_and(is_hex)
            || (has_digit && word.len() >= 20);
        if uuid.is_some() || is_id {
            hide(&mut masked);
        } else {
            word.chars().for_each(|it| {
                if it.is_ascii_digit() { hide(&mut masked) } else { masked.push(it) }
            });
        }
        rest = &rest[word.len()..];
    }
    masked + rest
}
