//! Text for a person, in which the names of options stay data until it is shown.

use std::fmt;

/// How the name of an option is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OptionStyle {
    /// As in a query string or a feed's configuration: `item_field`.
    Parameters,
    /// As on the command line: `--item-field`.
    Flags,
}

/// Text that may name options. `Display` writes them as parameters.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Diagnostic {
    /// Shown as it is, so it may hold the user's own text.
    Plain(String),
    /// The name of an option.
    Option(&'static str),
    /// A template and its arguments, from [`diagnostic!`]. The box keeps errors small.
    Template(Box<(&'static str, Vec<Diagnostic>)>),
}

/// Makes a [`Diagnostic`] from a template. A word in backticks is the name of an option, and each
/// `{}` stands for the next argument. The arguments are never searched for either.
macro_rules! diagnostic {
    ($template:expr $(, $argument:expr)* $(,)?) => {
        $crate::ingest::diagnostics::text::Diagnostic::template(
            $template,
            vec![$($argument.into()),*],
        )
    };
}
pub(crate) use diagnostic;

enum Span<'a> {
    Text(&'a str),
    Option(&'a str),
}

impl Diagnostic {
    #[cold]
    pub(crate) fn template(template: &'static str, arguments: Vec<Self>) -> Self {
        debug_assert_eq!(template.matches("{}").count(), arguments.len(), "{template}");
        Self::Template(Box::new((template, arguments)))
    }

    pub(crate) fn render(&self, style: OptionStyle) -> String {
        let mut text = String::new();
        self.for_each_span(&mut |span| match (span, style) {
            (Span::Option(name), OptionStyle::Flags) => {
                text.extend(["--", &name.replace('_', "-")])
            }
            (Span::Option(plain) | Span::Text(plain), _) => text += plain,
        });
        text
    }

    pub(crate) fn names_option(&self, option: &str) -> bool {
        let mut found = false;
        self.for_each_span(&mut |span| found |= matches!(span, Span::Option(it) if it == option));
        found
    }

    fn for_each_span(&self, visit: &mut dyn FnMut(Span<'_>)) {
        let (template, arguments) = match self {
            Self::Plain(text) => return visit(Span::Text(text)),
            Self::Option(name) => return visit(Span::Option(name)),
            Self::Template(parts) => &**parts,
        };
        for (index, literal) in template.split("{}").enumerate() {
            for (backticks, text) in literal.split('`').enumerate() {
                visit(if backticks % 2 == 0 { Span::Text(text) } else { Span::Option(text) });
            }
            if let Some(argument) = arguments.get(index) {
                argument.for_each_span(visit);
            }
        }
    }
}

impl From<String> for Diagnostic {
    fn from(text: String) -> Self {
        Self::Plain(text)
    }
}

impl From<&str> for Diagnostic {
    fn from(text: &str) -> Self {
        Self::Plain(text.into())
    }
}

impl From<Diagnostic> for String {
    fn from(diagnostic: Diagnostic) -> Self {
        diagnostic.render(OptionStyle::Parameters)
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.render(OptionStyle::Parameters))
    }
}

/// A short, escaped piece of the user's text, for a message.
pub(crate) fn quote(text: &str) -> String {
    const SHOWN_CHARS: usize = 48;
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((cut, _)) => format!("{:?}...", &text[..cut]),
        None => format!("{text:?}"),
    }
}

/// The first few `names`, quoted and separated by commas.
pub(crate) fn listed(names: &[impl AsRef<str>]) -> String {
    const SHOWN: usize = 16;
    let shown: Vec<_> = names.iter().take(SHOWN).map(|name| quote(name.as_ref())).collect();
    shown.join(", ") + if names.len() > SHOWN { ", ..." } else { "" }
}
