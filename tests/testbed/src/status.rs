//! Reading a status, and the conventions that every status must keep.

use anyhow::{Result, ensure};
use serde_json::Value;

/// Null when the object has no such condition.
pub fn condition<'a>(object: &'a Value, kind: &str) -> &'a Value {
    let mut conditions = object["status"]["conditions"].as_array().into_iter().flatten();
    conditions.find(|condition| condition["type"] == kind).unwrap_or(&Value::Null)
}

/// Succeeds if the status is of the current spec, is sound, and shows this reason.
pub fn has_reason(object: &Value, reason: &str) -> Result<()> {
    let (name, status) = (&object["metadata"]["name"], &object["status"]);
    let current = status["observedGeneration"] == object["metadata"]["generation"];
    let shown = &status["conditions"][0];
    ensure!(current && shown["reason"] == reason, "{name} is not {reason}: {status}");
    ensure!(shown["message"].as_str().is_some_and(|text| !text.is_empty()), "no message in {status}");

    // kstatus gives a wrong answer unless exactly one of these is true.
    let verdicts = ["Ready", "Reconciling", "Stalled", "Suspended"].map(|kind| condition(object, kind));
    let true_ones: Vec<_> = verdicts.into_iter().filter(|condition| condition["status"] == "True").collect();
    ensure!(matches!(true_ones[..], [one] if one["reason"] == reason), "conditions disagree in {status}");
    Ok(())
}
