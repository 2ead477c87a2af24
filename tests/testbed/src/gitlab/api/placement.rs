//! What must hold for a project or group to be in a namespace: a free path, and no more visibility than its group.

use crate::gitlab::paths::{below, home, is_valid_segment};
use crate::gitlab::replies::invalid_record;
use crate::gitlab::{Parent, Reply, State, Visibility};

/// Returns the full path of `segment` in `home`. Only `holder` may be there already.
pub fn require_free_path(state: &State, home: &str, segment: &str, holder: Option<Parent>) -> Result<String, Reply> {
    if !is_valid_segment(segment) {
        return Err(invalid_record("path", "is invalid"));
    }
    let path = if home.is_empty() { segment.to_owned() } else { format!("{home}/{segment}") };
    let is_own = holder.is_some_and(|holder| state.path_of(holder).eq_ignore_ascii_case(&path));
    if state.is_taken(&path) && !is_own { Err(invalid_record("path", "has already been taken")) } else { Ok(path) }
}

pub fn require_within_visibility(state: &State, home: &str, visibility: Visibility) -> Result<(), Reply> {
    let highest = highest_visibility(state, home);
    if visibility <= highest {
        return Ok(());
    }
    let complaint = format!("{} is not allowed in a {} group.", visibility.name(), highest.name());
    Err(invalid_record("visibility_level", &complaint))
}

/// After a transfer, lowers the visibility of what has moved to that of its new group.
pub fn cap_visibility(state: &mut State, moved: Parent) {
    let path = state.path_of(moved);
    let highest = highest_visibility(state, home(&path));
    for parent in Vec::from_iter(below(&state.paths, &path).map(|(_, inside)| *inside).chain([moved])) {
        let visibility = match parent {
            Parent::Project(id) => &mut state.project_mut(id).visibility,
            _ => &mut state.group_mut(parent.id()).visibility,
        };
        *visibility = highest.min(*visibility);
    }
}

fn highest_visibility(state: &State, home: &str) -> Visibility {
    state.group_at(home).map_or(Visibility::Public, |group| state.groups[&group].visibility)
}
