//! The flags that say how to read records, built from the table of input options.

use std::sync::LazyLock;

use clap::builder::PossibleValuesParser;
use clap::{Arg, ArgAction, ArgGroup, ArgMatches, Command, Id};

use super::error::Error;
use crate::ingest::{Direction, INPUT_PARAMETERS, OptionStyle, Options, Parameter, Setting};

/// The input flags that were given: each parameter's name, and a value.
pub(crate) struct InputArgs(pub(crate) Vec<Setting>);

impl InputArgs {
    /// The group of all these flags, by which another argument can conflict with them.
    const GROUP: &str = "InputArgs";

    pub(crate) fn has(&self, parameter: &str) -> bool {
        self.0.iter().any(|(name, _)| *name == parameter)
    }

    pub(crate) fn options(&self, direction: Direction) -> Result<Options, Error> {
        let mut options = Options::new(direction, None);
        options.records.needs_time = true;
        let set = self.0.iter().try_for_each(|(name, value)| options.set(name, value).map(drop));
        set.and_then(|()| options.records.check())
            .map_err(|error| Error::other(error.diagnostic().render(OptionStyle::Flags)))?;
        Ok(options)
    }
}

/// Each parameter's name with dashes. clap wants names that live as long as the program.
static LONG_NAMES: LazyLock<Vec<String>> =
    LazyLock::new(|| INPUT_PARAMETERS.iter().map(|it| it.name.replace('_', "-")).collect());

fn flag(parameter: &Parameter, long_name: &'static str) -> Arg {
    let flag = Arg::new(parameter.name)
        .long(long_name)
        .value_name(parameter.value_name)
        .help(parameter.help())
        .action(if parameter.repeats { ArgAction::Append } else { ArgAction::Set })
        .allow_hyphen_values(parameter.allows_hyphen);
    let choices = (parameter.choices)();
    if choices.is_empty() { flag } else { flag.value_parser(PossibleValuesParser::new(choices)) }
}

impl clap::Args for InputArgs {
    fn group_id() -> Option<Id> {
        Some(Self::GROUP.into())
    }

    fn augment_args(command: Command) -> Command {
        let names = INPUT_PARAMETERS.iter().map(|parameter| parameter.name);
        let flags = INPUT_PARAMETERS.iter().zip(&*LONG_NAMES).map(|(it, long)| flag(it, long));
        command
            .next_help_heading("Input")
            .args(flags)
            .group(ArgGroup::new(Self::GROUP).multiple(true).args(names))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for InputArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = INPUT_PARAMETERS.iter().flat_map(|parameter| {
            let values = matches.get_many::<String>(parameter.name).unwrap_or_default();
            values.map(|value| (parameter.name, value.clone()))
        });
        Ok(Self(given.collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}
