//! Decides whether GitLab may be asked about a project or group at all, when grants limit the webhook's namespace.
//!
//! Only the current path shows whether a project is inside a grant, and that takes a look-up. A look-up by path would
//! also tell the namespace whether that path exists, so the path itself must be granted. A look-up by ID tells nothing
//! of a path. It is skipped only to stop the calls for a project whose grant has been withdrawn.

/// `KnownPaths` holds what is known of a project or group before it is looked up. The webhook's author can forge all of
/// it, so it never allows more than a look-up.
#[derive(Clone, Copy, Default)]
pub struct KnownPaths<'a> {
    /// This is the path that names the project or group, or `None` if a numeric ID names it.
    pub reference: Option<&'a str>,
    /// The ID is known, so requests do not use `reference`.
    pub has_id: bool,
    pub last_granted: Option<&'a str>,
    /// This is the path at which a Set last listed its child's project.
    pub listed_by_set: Option<&'a str>,
    /// The spec or the grants have changed, or a user has asked for a sync.
    pub is_new_attempt: bool,
}

pub fn may_look_up(known: KnownPaths, is_granted: impl Fn(&str) -> bool) -> bool {
    let is_still_granted = known.last_granted.is_some_and(&is_granted);
    match (known.reference, known.listed_by_set) {
        (Some(path), _) => is_granted(path) || (known.has_id && is_still_granted),
        // The Set keeps this path up to date, except while it is suspended or cannot list its projects.
        (None, Some(path)) => is_granted(path) || is_still_granted || known.is_new_attempt,
        (None, None) => known.last_granted.is_none() || is_still_granted || known.is_new_attempt,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_asked_for_only_if_it_is_granted_and_an_id_unless_its_grant_was_withdrawn() {
        const GRANTED: Option<&str> = Some("acme/shop");
        const OTHER: Option<&str> = Some("hr/payroll");
        let by_id = KnownPaths::default();
        let by_other_path = KnownPaths { reference: OTHER, ..by_id };
        for (number, (known, expected)) in [
            (KnownPaths { reference: GRANTED, ..by_id }, true),
            (KnownPaths { is_new_attempt: true, ..by_other_path }, false),
            (KnownPaths { listed_by_set: GRANTED, ..by_other_path }, false),
            (KnownPaths { last_granted: GRANTED, ..by_other_path }, false),
            (KnownPaths { last_granted: GRANTED, has_id: true, ..by_other_path }, true),
            (by_id, true),
            (KnownPaths { last_granted: GRANTED, ..by_id }, true),
            (KnownPaths { last_granted: OTHER, ..by_id }, false),
            (KnownPaths { last_granted: OTHER, is_new_attempt: true, ..by_id }, true),
            (KnownPaths { listed_by_set: OTHER, ..by_id }, false),
            (KnownPaths { listed_by_set: OTHER, is_new_attempt: true, ..by_id }, true),
            (KnownPaths { listed_by_set: GRANTED, last_granted: OTHER, ..by_id }, true),
        ]
        .into_iter()
        .enumerate()
        {
            assert_eq!(may_look_up(known, |path| Some(path) == GRANTED), expected, "case {number}");
        }
    }
}
