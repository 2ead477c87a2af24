//! These invariants hold a Set to its `maxRemovals` and its `canaries`. They count the operator's writes to the
//! children themselves, so a restart or a change of leader cannot reset them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;
use serde_json::Value;
use testbed::api_server::{ApiServer, Change, is_deleting};

use crate::simulation::accounts::Place;
use crate::simulation::history::{CheckResult, require};
use crate::simulation::intent::Round;
use crate::simulation::reference_model::*;
use crate::simulation::test_env::instance_at;

const REMOVALS: &str = "no more children go within an interval than maxRemovals allows";
const CANARIES: &str = "an edit reaches the rest only once the canaries are Ready with it";

#[derive(Default)]
pub struct Safeguards {
    /// A person has approved the removal of these children.
    approved: BTreeSet<String>,
    /// The Set has recorded, at these times, that these children may go. A removal counts from then, however long the
    /// API server makes it wait.
    decided: BTreeMap<String, Timestamp>,
    /// For each Set's UID, these are the times of the removals that nobody approved.
    removals: BTreeMap<String, Vec<Timestamp>>,
    /// For each edit of a template, these existing children have been given it.
    edited: BTreeMap<String, BTreeSet<String>>,
    /// For each edit of a template, these children have been Ready with it.
    ready: BTreeMap<String, BTreeSet<String>>,
}

fn child_of(set: &Value, project: &Value) -> String {
    format!("{}-{project}", subject(set))
}

impl Safeguards {
    /// Records that a person approves the removals that a Set holds back now.
    pub fn note_approval(&mut self, set: &Value) {
        self.approved.extend(items(&set["status"]["removals"]["held"]["projects"]).map(|id| child_of(set, id)));
    }

    /// Checks one of the operator's writes to the API server.
    pub fn check(&mut self, api: &ApiServer, round: &Round, change: &Change) -> CheckResult {
        let Some(before) = change.before.as_deref() else { return Ok(()) };
        let after = change.after.as_deref();
        if change.id.resource == SETS {
            self.note_decisions(before, after.unwrap_or(before));
        }
        let set = set_of(&subject(before)).and_then(|set| api.get(&set_id(set)));
        let Some(set) = set.filter(|set| set["metadata"]["uid"] == owner(after.unwrap_or(before))["uid"]) else {
            return Ok(());
        };
        match after {
            _ if is_deleting(before) => Ok(()),
            Some(child) if !is_deleting(child) => self.check_edit(round, &set, before, child),
            _ => self.check_removal(&set, &subject(before)),
        }
    }

    fn note_decisions(&mut self, before: &Value, set: &Value) {
        let record = &set["status"]["removals"];
        let latest = items(&record["recent"]).last().and_then(|recent| text(&recent["time"]).parse::<Timestamp>().ok());
        let is_new = |id: &&Value| !items(&before["status"]["removals"]["allowed"]).any(|earlier| earlier == *id);
        for id in items(&record["allowed"]).filter(is_new) {
            self.decided.extend(latest.map(|time| (child_of(set, id), time)));
        }
    }

    fn check_removal(&mut self, set: &Value, child: &str) -> CheckResult {
        let Some(limit) = set["spec"]["maxRemovals"].as_u64() else { return Ok(()) };
        let time = self.decided.remove(child).unwrap_or_else(testbed::clock::now);
        if self.approved.remove(child) {
            return Ok(());
        }
        let interval: Duration = text(&set["spec"]["interval"]).parse::<jiff::SignedDuration>().unwrap().unsigned_abs();
        let times = self.removals.entry(text(&set["metadata"]["uid"]).into()).or_default();
        times.push(time);
        times.sort();
        let is_too_fast = |run: &[Timestamp]| run[run.len() - 1] < run[0] + interval;
        require!(!times.windows(limit as usize + 1).any(is_too_fast), REMOVALS, child, "went; all times: {times:?}");
        Ok(())
    }

    fn check_edit(&mut self, round: &Round, set: &Value, before: &Value, child: &Value) -> CheckResult {
        let Some(canaries) = set["spec"]["canaries"].as_u64() else { return Ok(()) };
        let edit = edit_in(&child["spec"]);
        if reason(child) == "Synced" && child["status"]["observedGeneration"] == child["metadata"]["generation"] {
            self.ready.entry(edit.into()).or_default().insert(subject(child));
        }
        if edit == edit_in(&before["spec"]) || edit != edit_in(&set["spec"]["template"]["spec"]) {
            return Ok(());
        }
        // A canary whose project leaves the Set, or cannot be seen, is replaced by another.
        let stays = |other: &&String| {
            let Some(intent) = round.sets.get(&subject(set)) else { return false };
            let ([address], Some((_, id))) = (&intent.addresses[..], other.rsplit_once('-')) else { return false };
            let place = Place::project(instance_at(address), id.parse().unwrap_or_default());
            intent.selected_throughout.contains(&place)
                && round.was_always_managed_from(namespace(set), place)
                && !round.deleted_by_hand.contains(*other)
        };
        let edited = self.edited.entry(edit.into()).or_default();
        edited.remove(&subject(child));
        let is_one_of_the_rest = edited.iter().filter(stays).count() >= canaries as usize;
        edited.insert(subject(child));
        let ready = self.ready.get(edit).map_or(0, BTreeSet::len);
        require!(
            !is_one_of_the_rest || ready >= canaries as usize,
            CANARIES,
            subject(child),
            "got {edit:?} after {edited:?}"
        );
        Ok(())
    }

    /// Forgets which children got an edit, since the next round judges only what happens in it.
    pub fn begin_round(&mut self) {
        self.edited.clear();
    }
}
