//! Which spec a new sketch gets.

use std::sync::Arc;

use crate::sketch::Spec;

/// Resolved specs for new sketches.
#[derive(Debug, Clone)]
pub(crate) struct Templates {
    /// The first pattern that matches wins. A `*` in a pattern stands for any text.
    pub(crate) by_pattern: Vec<(String, Arc<Spec>)>,
    pub(crate) default: Arc<Spec>,
}

impl Templates {
    pub(super) fn spec_for(&self, name: &str) -> &Arc<Spec> {
        self.matching(name).unwrap_or(&self.default)
    }

    pub(super) fn matching(&self, name: &str) -> Option<&Arc<Spec>> {
        self.by_pattern.iter().find(|(pattern, _)| matches(pattern, name)).map(|(_, spec)| spec)
    }
}

fn matches(pattern: &str, name: &str) -> bool {
    let mut pieces = pattern.split('*');
    let Some(rest) = pieces.next().and_then(|head| name.strip_prefix(head)) else { return false };
    let Some(tail) = pieces.next_back() else { return rest.is_empty() };
    let rest = pieces.try_fold(rest, |rest, piece| Some(rest.split_once(piece)?.1));
    rest.is_some_and(|rest| rest.ends_with(tail))
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_star_stands_for_any_text() {
        for (pattern, name) in
            [("a", "a"), ("a.*", "a."), ("*", "x"), ("a.*.b", "a.x.y.b"), ("*b*c", "abbc")]
        {
            assert!(matches(pattern, name), "{pattern} {name}");
        }
        for (pattern, name) in [("a", "ab"), ("a.*", "ab"), ("a*a", "a"), ("*b*c", "acb")] {
            assert!(!matches(pattern, name), "{pattern} {name}");
        }
    }
}
