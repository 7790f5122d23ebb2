//! Finds the client among the words that come before the time in a line of a web log.
//!
//! The usual columns are `ip ident user`. A virtual host or a prefix may come before them, and many
//! sites log the `X-Forwarded-For` list in place of the address or beside it.

use crate::ingest::rules::{address, host};

/// The client is looked for in at most this many columns before the time.
const MAX_COLUMNS: usize = 32;

/// Which of two addresses is the client's, in `address address ident user`. One line cannot tell,
/// and the answer must be the same for every line.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum ClientColumn {
    #[default]
    Unknown,
    /// No line has shown it, and the second address has been taken.
    Guessed,
    /// The second column is a list of forwarded addresses, which some lines lack.
    First,
    /// The first column is a virtual host.
    Second,
}

impl ClientColumn {
    /// What the columns before the time show, in some consecutive lines.
    pub(super) fn shown_by<'t>(heads: impl Iterator<Item = &'t str>) -> Self {
        let mut shown = Self::Unknown;
        for head in heads {
            match split_columns(head).take(5).collect::<Vec<_>>()[..] {
                [first, second, "-", _] => match (is_bare_address(first), has_address(second)) {
                    (true, false) => return Self::First,
                    (false, true) => return Self::Second,
                    (true, true) => shown = Self::Guessed,
                    (false, false) => {}
                },
                [_, _, _] => break,
                _ => {}
            }
        }
        shown
    }
}

#[derive(Default)]
pub(super) struct Client<'t> {
    /// It is missing if its column has no address, in a log that usually has two.
    pub(super) ip: Option<&'t str>,
    /// Whether `ip` is the second of two addresses only by a guess.
    pub(super) is_guessed: bool,
    /// The addresses that a proxy passed on, if they stand among these columns.
    pub(super) forwarded_for: Option<&'t str>,
    pub(super) user: &'t str,
    pub(super) vhost: Option<&'t str>,
}

impl<'t> Client<'t> {
    #[inline]
    pub(super) fn find(head: &'t str, column: ClientColumn) -> Option<Self> {
        let digits = head.bytes().take_while(|byte| byte.is_ascii_digit() || *byte == b'.').count();
        // The client chooses the user name, so nothing in that name may be taken for the address.
        match head[digits..].strip_prefix(" - ") {
            Some(user) if digits > 0 && user != "- -" => {
                Some(Self { ip: Some(&head[..digits]), user, ..Self::default() })
            }
            _ => Self::find_among_columns(head, column),
        }
    }

    fn find_among_columns(head: &'t str, column: ClientColumn) -> Option<Self> {
        let (mut columns, mut count) = ([""; MAX_COLUMNS], 0);
        for (place, text) in columns.iter_mut().zip(split_columns(head)) {
            (*place, count) = (text, count + 1);
        }
        let columns = &columns[..count];
        let from = |index: usize| {
            let text = columns.get(index).or(columns.last())?;
            Some(&head[text.as_ptr().addr() - head.as_ptr().addr()..])
        };
        let starts_with_address = is_bare_address(columns.first()?);
        let has_address = |index: usize| has_address(columns[index]);
        if starts_with_address && matches!(count, 3 | 4) && (has_address(1) || columns[2] == "-") {
            let (first, user) = (columns[0], from(count - 1)?);
            let second = Some(columns[1]).filter(|_| has_address(1));
            let is_lone = column == ClientColumn::Unknown && second.is_none();
            if count == 3 || column == ClientColumn::First || is_lone {
                let ip = Some(client_address(first));
                return Some(Self { ip, forwarded_for: second, user, ..Self::default() });
            }
            return Some(Self {
                ip: second.map(client_address),
                is_guessed: column != ClientColumn::Second,
                forwarded_for: second.filter(|it| it.contains(',')),
                user,
                vhost: Some(first),
            });
        }
        let mut places = 0..count.saturating_sub(2);
        let at = (places.clone().find(|&at| columns[at + 1] == "-" && has_address(at)))
            .or((count > 3 && columns[1] == "-" && columns[0] != "-").then_some(0))
            // Some formats put the virtual host first, and leave the ident out.
            .or((count == 3 && !has_address(0) && has_address(1)).then_some(1))
            .or(places.next_back())
            .unwrap_or(0);
        if starts_with_address && !has_address(at) {
            let ip = Some(client_address(columns[0]));
            return Some(Self { ip, user: from(at + 2)?, ..Self::default() });
        }
        let client = *columns.get(at)?;
        Some(Self {
            ip: Some(client_address(client)),
            forwarded_for: client.contains(',').then(|| client.trim_matches('"')),
            is_guessed: false,
            user: from(at + 2)?,
            vhost: columns[..at].last().copied().filter(|it| is_host(it)),
        })
    }
}

/// The words of `head`. A list with a space after each comma is one word.
fn split_columns(head: &str) -> impl Iterator<Item = &str> {
    let mut rest = head;
    std::iter::from_fn(move || {
        rest = Some(rest.trim_ascii_start()).filter(|rest| !rest.is_empty())?;
        let bytes = rest.as_bytes();
        let ends_word = |&at: &usize| bytes[at].is_ascii_whitespace() && bytes[at - 1] != b',';
        let word;
        (word, rest) = rest.split_at((1..bytes.len()).find(ends_word).unwrap_or(bytes.len()));
        Some(word)
    })
}

/// The first address of a list, without its port. A proxy may write `unknown` before it.
fn first_address(column: &str) -> Option<&str> {
    column.trim_matches('"').split(',').find(|it| address(it).is_some()).map(host)
}

fn has_address(column: &str) -> bool {
    first_address(column).is_some()
}

/// Only a virtual host has a port when it stands beside another address.
fn is_bare_address(column: &str) -> bool {
    has_address(column) && host(column) == column
}

/// The address in the client's column, or else the name that the server looked up for it.
fn client_address(column: &str) -> &str {
    // grep writes the file's name before a line.
    let after_name = || first_address(column.split_once(':')?.1);
    first_address(column).or_else(after_name).unwrap_or(column)
}

fn is_host(word: &str) -> bool {
    let with_port = word.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let name = with_port.map_or(word, |(name, _)| name);
    name.len() > 1
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}
