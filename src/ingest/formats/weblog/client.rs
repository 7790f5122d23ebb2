//! Finds the client among the words that come before the time in a line of a web log.
//!
//! The usual columns are `ip ident user`. A virtual host or a prefix may come before them, and many
//! sites log the `X-Forwarded-For` list in place of the address or beside it.

use crate::ingest::rules::{address, host};

/// The client is looked for in at most this many columns before the time.
const MAX_COLUMNS: usize = 32;
/// `address - - -` is a line whose second column would hold an address if there were one.
const WITHOUT_SECOND_ADDRESS: &str = " - - - [";

/// Which of two addresses is the client's, in `address address ident user`. One line cannot tell,
/// and the answer must be the same for every line.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum ClientColumn {
    #[default]
    Unknown,
    /// The second column is a list of forwarded addresses, which some lines lack.
    First,
    /// The first column is a virtual host.
    Second,
}

impl ClientColumn {
    pub(super) fn preview(&mut self, text: &str) {
        let head = &text.as_bytes()[..text.len().min(16 << 10)];
        let finds = || memchr::memmem::find(head, WITHOUT_SECOND_ADDRESS.as_bytes()).is_some();
        if *self == Self::Unknown && finds() {
            *self = Self::First;
        }
    }
}

#[derive(Default)]
pub(super) struct Client<'t> {
    /// It is missing if its column is, in a log that usually has two addresses.
    pub(super) ip: Option<&'t str>,
    /// The addresses that a proxy passed on, if they stand among these columns.
    pub(super) forwarded_for: Option<&'t str>,
    pub(super) user: &'t str,
    pub(super) vhost: Option<&'t str>,
}

impl<'t> Client<'t> {
    #[inline]
    pub(super) fn find(head: &'t str, column: &mut ClientColumn) -> Option<Self> {
        let digits = head.bytes().take_while(|byte| byte.is_ascii_digit() || *byte == b'.').count();
        // The client chooses the user name, so nothing in that name may be taken for the address.
        match head[digits..].strip_prefix(" - ") {
            Some(user) if digits > 0 && user != "- -" => {
                Some(Self { ip: Some(&head[..digits]), user, ..Self::default() })
            }
            _ => Self::find_among_columns(head, column),
        }
    }

    fn find_among_columns(head: &'t str, column: &mut ClientColumn) -> Option<Self> {
        let (mut columns, mut count) = ([""; MAX_COLUMNS], 0);
        for (place, text) in columns.iter_mut().zip(split_columns(head)) {
            (*place, count) = (text, count + 1);
        }
        let columns = &columns[..count];
        let from = |index: usize| {
            let text = columns.get(index).or(columns.last())?;
            Some(&head[text.as_ptr().addr() - head.as_ptr().addr()..])
        };
        if *column == ClientColumn::Second && matches!(columns, [_, "-", "-", "-"]) {
            return Some(Self { user: "-", vhost: Some(columns[0]), ..Self::default() });
        }
        let has_address = |index: usize| first_address(columns[index]).is_some();
        let has_two_addresses = matches!(count, 3 | 4) && has_address(0) && has_address(1);
        // Only a virtual host has a port beside another address.
        let is_pair = has_two_addresses && host(columns[0]) == columns[0];
        if is_pair && (count == 3 || *column == ClientColumn::First) {
            let (ip, forwarded_for) = (Some(client_address(columns[0])), Some(columns[1]));
            return Some(Self { ip, forwarded_for, user: from(count - 1)?, vhost: None });
        }
        if is_pair {
            *column = ClientColumn::Second;
        }
        let mut places = 0..count.saturating_sub(2);
        let at = (places.clone().find(|&at| columns[at + 1] == "-" && has_address(at)))
            .or((count > 3 && columns[1] == "-" && columns[0] != "-").then_some(0))
            // Some formats put the virtual host first, and leave the ident out.
            .or((count == 3 && !has_address(0) && has_address(1)).then_some(1))
            .or(places.next_back())
            .unwrap_or(0);
        let client = *columns.get(at)?;
        Some(Self {
            ip: Some(client_address(client)),
            forwarded_for: client.contains(',').then(|| client.trim_matches('"')),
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
