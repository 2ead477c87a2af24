//! The table of results, and the condition that its rows share.

use std::time::Duration;

pub const LATENCY: Duration = Duration::from_millis(50);

pub fn row(measure: &str, result: String, target: &str) {
    println!("| {measure} | {result} | {target} |");
}
