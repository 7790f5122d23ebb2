//! Why a node cannot join yet.

use std::fmt::Display;

pub(super) enum Obstacle {
    /// Waiting may clear it.
    Passing(String),
    /// Someone has to change a setting.
    Lasting(String),
}

pub(super) fn passing(cause: impl Display) -> Obstacle {
    Obstacle::Passing(cause.to_string())
}
