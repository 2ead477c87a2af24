use std::time::Duration;

use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::gitlab::{Event, GitLab, JobOutcome, Queue};
use crate::receiver::Receiver;

const SHOP: &str = "acme/shop";

fn gitlab_with_receivers_that_answer(status: u16) -> GitLab {
    crate::clock::anchor(jiff::Timestamp::now());
    let gitlab = GitLab::in_process("https://gitlab.test", move |_| status);
    gitlab.state().add_project(SHOP);
    gitlab
}

#[tokio::test(start_paused = true)]
async fn flags_apply_when_a_job_is_queued_and_secrets_when_it_runs() {
    let gitlab = gitlab_with_receivers_that_answer(200);
    let retired = gitlab.add_hook(SHOP, json!({"url": "https://ci.test/a", "token": "old"}));
    let deleted = gitlab.add_hook("acme", json!({"url": "https://ci.test/b"}));
    let only_main = json!({"url": "https://ci.test/c", "push_events": true, "push_events_branch_filter": "main"});
    gitlab.add_hook(SHOP, only_main.clone());
    let system = gitlab.add_hook("/", only_main);
    gitlab.delay(Queue::Deliveries, Duration::from_secs(30));

    let queued = gitlab.queue_event(SHOP, Event::push("topic", "1"));
    assert_eq!(queued.hooks, [retired, deleted, system]);
    gitlab.by_hand("PUT", SHOP, &retired.to_string(), json!({"push_events": false, "token": "new"}));
    gitlab.by_hand("DELETE", "acme", &deleted.to_string(), json!(null));
    gitlab.deliveries_done().await;

    let jobs = gitlab.take_finished_jobs();
    assert_eq!(Vec::from_iter(jobs.iter().map(|job| job.hook)), queued.hooks);
    assert!(jobs.iter().all(|job| job.ran_at - job.queued_at == Duration::from_secs(30)));
    assert!(matches!(&jobs[0].outcome, JobOutcome::Sent(sent) if sent.token.as_deref() == Some("new")));
    assert!(matches!(jobs[1].outcome, JobOutcome::HookGone));
    assert!(matches!(&jobs[2].outcome, JobOutcome::Sent(sent) if sent.headers["X-Gitlab-Event"] == "System Hook"));
}

#[tokio::test(start_paused = true)]
async fn a_held_queue_runs_nothing_until_it_is_released() {
    let gitlab = gitlab_with_receivers_that_answer(500);
    gitlab.add_hook(SHOP, json!({"url": "https://ci.test/"}));
    gitlab.hold(Queue::Deliveries);
    gitlab.hold(Queue::Logs);
    for commit in ["1", "2", "3", "4"] {
        gitlab.queue_event(SHOP, Event::push("main", commit));
    }
    sleep(Duration::from_hours(1)).await;
    assert_eq!(gitlab.queue_len(Queue::Deliveries), 4);

    gitlab.release(Queue::Deliveries);
    gitlab.deliveries_done().await;
    assert_eq!(gitlab.queue_len(Queue::Logs), 4);
    assert_eq!(gitlab.hooks(SHOP)[0].alert_status(), "executable");

    sleep(Duration::from_hours(1)).await;
    gitlab.release(Queue::Logs);
    assert_eq!(gitlab.hooks(SHOP)[0].alert_status(), "temporarily_disabled");
}

#[tokio::test]
async fn a_slow_receiver_makes_the_queue_fall_behind() {
    let gitlab = GitLab::start().await.unwrap();
    let receiver = Receiver::start().await.unwrap();
    receiver.delay(Duration::from_millis(50));
    gitlab.state().settings.delivery_workers = 2;
    gitlab.state().add_project(SHOP);
    gitlab.add_hook(SHOP, json!({"url": receiver.url()}));

    let started = Instant::now();
    for commit in ["1", "2", "3", "4", "5"] {
        gitlab.queue_event(SHOP, Event::push("main", commit));
    }
    gitlab.deliveries_done().await;

    assert_eq!(receiver.received().len(), 5);
    let last_ran_at = gitlab.take_finished_jobs().iter().map(|job| job.ran_at).max().unwrap();
    assert!(last_ran_at - started >= Duration::from_millis(100));
}
