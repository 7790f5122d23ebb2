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
    /// An option, and the value that is advised for it until more of the input has been seen.
    Advice(Box<(&'static str, String)>),
    /// A template and its arguments, from [`diagnostic!`]. The box keeps errors small.
    Template(Box<(&'static str, Vec<Diagnostic>)>),
}

/// Makes a [`Diagnostic`] from a template. A word in backticks is the name of an option, and each
/// `{}` stands for the next argument. Backticks and braces in an argument are shown as they are.
macro_rules! diagnostic {
    ($template:expr $(, $argument:expr)* $(,)?) => {
        $crate::ingest::diagnostics::text::Diagnostic::template(
            $template,
            vec![$($argument.into()),*],
        )
    };
}
pub(crate) use diagnostic;

impl Diagnostic {
    #[cold]
    pub(crate) fn template(template: &'static str, arguments: Vec<Self>) -> Self {
        debug_assert_eq!(template.matches("{}").count(), arguments.len(), "{template}");
        Self::Template(Box::new((template, arguments)))
    }

    pub(crate) fn advice(option: &'static str, value: impl ToString) -> Self {
        Self::Advice(Box::new((option, value.to_string())))
    }

    /// The first option for which a value is advised, and that value.
    pub(crate) fn advice_mut(&mut self) -> Option<&mut (&'static str, String)> {
        match self {
            Self::Plain(_) | Self::Option(_) => None,
            Self::Advice(advice) => Some(advice),
            Self::Template(parts) => parts.1.iter_mut().find_map(Self::advice_mut),
        }
    }

    pub(crate) fn render(&self, style: OptionStyle) -> String {
        let (template, arguments) = match self {
            Self::Plain(text) => return text.clone(),
            Self::Option(name) if style == OptionStyle::Parameters => return name.to_string(),
            Self::Option(name) => return format!("--{}", name.replace('_', "-")),
            Self::Advice(advice) => return advice.1.clone(),
            Self::Template(parts) => &**parts,
        };
        let mut text = String::new();
        for (index, literal) in template.split("{}").enumerate() {
            for (backticks, part) in literal.split('`').enumerate() {
                match backticks % 2 {
                    0 => text += part,
                    _ => text += &Self::Option(part).render(style),
                }
            }
            text.extend(arguments.get(index).map(|argument| argument.render(style)));
        }
        text
    }

    pub(crate) fn names_option(&self, option: &str) -> bool {
        match self {
            Self::Plain(_) | Self::Advice(_) => false,
            Self::Option(name) => *name == option,
            Self::Template(parts) => {
                let (template, arguments) = &**parts;
                template.split('`').skip(1).step_by(2).any(|name| name == option)
                    || arguments.iter().any(|argument| argument.names_option(option))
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
    const SHOWN_NAMES: usize = 16;
    let shown: Vec<_> = names.iter().take(SHOWN_NAMES).map(|name| quote(name.as_ref())).collect();
    shown.join(", ") + if names.len() > SHOWN_NAMES { ", ..." } else { "" }
}
