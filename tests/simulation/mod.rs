//! The deterministic simulation runs the real operator in one thread on tokio's paused clock, against an in-memory API
//! server and two simulated GitLabs. `docs/reliability.md` says what it does and checks. It is compiled into the
//! binary's unit tests, so that it can replace the clock, the random generator and the clients in `Environment`.
//!
//! Everything random comes from this thread's generator, so a seed replays exactly.

mod accounts;
mod faults;
mod fleet;
mod gateway;
mod gitlab_transport;
mod history;
mod intent;
mod invariants;
mod kube_client;
mod log_capture;
mod network;
mod process;
mod reference_model;
mod replicas;
mod runner;
mod test_env;
mod workload;

use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::prelude::*;

use self::runner::run;

/// Every `cargo test` runs these seeds. Any change to the operator or the workload changes what a seed does.
const DEFAULT_SEEDS: &[u64] = &[3, 11, 16, 35, 77, 101, 105, 129, 218, 743, 940, 1687, 2477];

/// While a process has only one subscriber, `tracing` lets whichever thread first reaches a log statement decide for
/// all threads whether it is enabled. A test with no subscriber would thus drop lines from a seed's history.
fn keep_a_second_subscriber() {
    // An error only means that another test has already set the global subscriber.
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(LevelFilter::OFF));
}

/// `cargo xtask simulate` runs this test with `GLHOOK_SEEDS`, and reads the line of JSON that it prints for a seed.
#[test]
fn every_check_holds() {
    keep_a_second_subscriber();
    let asked = std::env::var("GLHOOK_SEEDS").map(|seeds| serde_json::from_str::<Vec<u64>>(&seeds).unwrap());
    let full_history = std::env::var_os("GLHOOK_WHOLE_STORY").is_some();
    let seeds = asked.unwrap_or(DEFAULT_SEEDS.into());
    // A run keeps all its state in its own thread, so the seeds can run side by side.
    let threads = Vec::from_iter(seeds.iter().map(|&seed| std::thread::spawn(move || run(seed, full_history))));
    let mut failed = Vec::new();
    for (seed, thread) in seeds.into_iter().zip(threads) {
        let outcome = thread.join().unwrap_or_else(|_| panic!("seed {seed} panicked"));
        let failure = outcome.failure.map(|(violation, excerpt)| [violation.to_string(), excerpt]);
        println!(
            "\n{}",
            serde_json::json!({"seed": seed, "digest": outcome.digest, "faults": outcome.faults, "failure": failure})
        );
        if failure.is_some() {
            failed.push(seed);
        }
    }
    assert!(failed.is_empty(), "see why with `cargo xtask simulate --seed N` for each of {failed:?}");
}

#[test]
fn a_seed_replays_exactly() {
    keep_a_second_subscriber();
    let [first, again, other] = [1, 1, 2].map(|seed| run(seed, false).digest);
    assert_eq!(first, again);
    assert_ne!(first, other);
}
