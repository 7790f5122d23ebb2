//! A macro for enums whose values users write by name.

/// Gives an enum `ALL`, `name`, `Display` and `FromStr` from its names in JSON.
macro_rules! named {
    ($type:ident, $what:literal, $($variant:ident => $name:literal),+) => {
        impl $type {
            /// Every value.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// Its name in JSON.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),+ }
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                formatter.pad(self.name())
            }
        }

        impl std::str::FromStr for $type {
            type Err = $crate::sketch::error::Error;

            fn from_str(name: &str) -> Result<Self, Self::Err> {
                Self::ALL.iter().copied().find(|value| value.name() == name).ok_or_else(|| {
                    let shown: String = name.chars().take(40).collect();
                    let names = [$($name),+].join(", ");
                    Self::Err::spec(format!("unknown {} {shown:?}; use one of {names}", $what))
                })
            }
        }
    };
}
pub(crate) use named;
