//! The workload is the random actions of tenants, cluster administrators and GitLab maintainers.

mod administrators;
mod helpers;
mod maintainers;
pub mod manifests;
mod members;
mod paths;
pub mod races;
mod scenarios;
mod takeovers;
mod tenants;

use tokio::time::Instant;

pub use self::helpers::Workload;
use self::manifests::one_of;

#[derive(Clone, Copy)]
pub enum Action {
    Immediate(fn(&mut Workload) -> Option<()>),
    Restore,
}

/// The workload chooses from these actions. Each is listed with its relative weight.
const ACTIONS: &[(Action, usize)] = &[
    (Action::Immediate(Workload::add_webhook), 8),
    (Action::Immediate(Workload::edit_webhook), 10),
    (Action::Immediate(Workload::move_webhook), 5),
    (Action::Immediate(Workload::change_connection), 2),
    (Action::Immediate(Workload::suspend_or_resume), 2),
    (Action::Immediate(Workload::request_check), 2),
    (Action::Immediate(Workload::delete_webhook), 5),
    (Action::Immediate(Workload::reshard), 3),
    (Action::Immediate(Workload::add_set), 4),
    (Action::Immediate(Workload::edit_template), 5),
    (Action::Immediate(Workload::edit_filter), 2),
    (Action::Immediate(Workload::approve_removals), 2),
    (Action::Immediate(Workload::delete_set), 2),
    (Action::Immediate(Workload::edit_child), 2),
    (Action::Immediate(Workload::forge_child), 1),
    (Action::Immediate(Workload::provision), 3),
    (Action::Immediate(Workload::rotate), 6),
    (Action::Immediate(Workload::touch_secret), 1),
    (Action::Immediate(Workload::delete_secret), 1),
    (Action::Immediate(Workload::change_grants), 2),
    (Action::Immediate(Workload::migrate), 3),
    (Action::Immediate(Workload::delete_connection), 2),
    (Action::Immediate(Workload::delete_namespace), 1),
    (Action::Immediate(Workload::roll_out), 1),
    (Action::Immediate(Workload::kill_replica), 2),
    (Action::Immediate(Workload::pause_replica), 2),
    (Action::Immediate(Workload::change_project), 3),
    (Action::Immediate(Workload::change_group), 1),
    (Action::Immediate(Workload::add_project), 2),
    (Action::Immediate(Workload::tamper), 4),
    (Action::Immediate(Workload::add_foreign_hook), 3),
    (Action::Immediate(Workload::start_outage), 1),
    (Action::Immediate(Workload::toggle_first_address), 1),
    (Action::Immediate(Workload::push), 2),
    (Action::Immediate(Workload::change_application), 3),
    (Action::Immediate(Workload::rename_webhook), 4),
    (Action::Immediate(Workload::prepare_adoption), 2),
    (Action::Immediate(Workload::add_namesake), 1),
    (Action::Immediate(Workload::rotate_together), 2),
    (Action::Immediate(Workload::transfer_project), 3),
    (Action::Immediate(Workload::move_group), 1),
    (Action::Immediate(Workload::move_group_during_a_listing), 1),
    (Action::Immediate(Workload::delete_webhook_during_its_create), 2),
    (Action::Immediate(Workload::change_access), 4),
    (Action::Immediate(Workload::toggle_private_profile), 1),
    (Action::Immediate(Workload::break_lookup), 1),
    (Action::Immediate(Workload::hide_project_briefly), 3),
    (Action::Immediate(Workload::delete_own_connection), 1),
    (Action::Restore, 1),
];

/// A theme is a few actions that bear on one another, with their weights. Among all the other actions, the cases that
/// need several of them on one object would seldom occur.
const THEMES: [&[(Action, usize)]; 5] = [
    // Tokens see different projects.
    &[
        (Action::Immediate(Workload::hide_project_briefly), 3),
        (Action::Immediate(Workload::change_access), 2),
        (Action::Immediate(Workload::toggle_private_profile), 2),
        (Action::Immediate(Workload::rotate_together), 1),
        (Action::Immediate(Workload::delete_own_connection), 2),
    ],
    // Paths change.
    &[
        (Action::Immediate(Workload::change_project), 4),
        (Action::Immediate(Workload::transfer_project), 3),
        (Action::Immediate(Workload::move_group_during_a_listing), 1),
        (Action::Immediate(Workload::break_lookup), 3),
        (Action::Restore, 1),
    ],
    // Connections move.
    &[
        (Action::Immediate(Workload::migrate), 3),
        (Action::Immediate(Workload::delete_own_connection), 1),
        (Action::Immediate(Workload::edit_template), 2),
        (Action::Immediate(Workload::request_check), 6),
    ],
    // Sets are edited while their leader changes.
    &[
        (Action::Immediate(Workload::edit_filter), 4),
        (Action::Immediate(Workload::edit_template), 4),
        (Action::Immediate(Workload::change_project), 2),
        (Action::Immediate(Workload::approve_removals), 1),
        (Action::Immediate(Workload::kill_replica), 2),
    ],
    // Hooks and names change hands.
    &[
        (Action::Immediate(Workload::rename_webhook), 3),
        (Action::Immediate(Workload::prepare_adoption), 2),
        (Action::Immediate(Workload::delete_webhook_during_its_create), 4),
        (Action::Immediate(Workload::add_namesake), 1),
        (Action::Immediate(Workload::delete_webhook), 2),
        (Action::Immediate(Workload::start_outage), 1),
    ],
];

const MAX_ACTIONS_PER_ROUND: usize = 80;
const MAX_ACTIONS_PER_THEMED_ROUND: usize = 20;

/// A `Storm` is the plan for one fault phase.
pub struct Storm {
    pub actions: Vec<Action>,
    /// A storm with a theme needs working Sets and webhooks to begin with.
    has_theme: bool,
}

impl Storm {
    /// Chooses the actions of a round from a random half of all actions, so that rare combinations occur more often.
    pub fn of_anything() -> Self {
        let chosen = ACTIONS.iter().filter(|_| fastrand::bool());
        Self { actions: draw(chosen, MAX_ACTIONS_PER_ROUND), has_theme: false }
    }

    /// Chooses the actions of a round from one theme and one other action.
    pub fn with_theme() -> Self {
        let chosen = one_of(&THEMES).iter().chain(fastrand::choice(ACTIONS));
        Self { actions: draw(chosen, MAX_ACTIONS_PER_THEMED_ROUND), has_theme: true }
    }
}

fn draw<'a>(weighted: impl Iterator<Item = &'a (Action, usize)>, at_most: usize) -> Vec<Action> {
    let choices = Vec::from_iter(weighted.flat_map(|(action, weight)| vec![*action; *weight]));
    (0..fastrand::usize(1..=at_most)).map(|_| one_of(&choices)).collect()
}

impl Workload {
    /// Creates what is missing of the connections, and some webhooks and Sets.
    pub fn populate(&mut self) {
        self.provision();
        for _ in 0..3 {
            self.add_webhook();
        }
        self.add_adopter();
        for _ in 0..2 {
            self.add_set();
        }
        self.env.observe_intent();
    }

    /// Prepares what `storm` needs to find in place, and puts the actions of a scenario at its start.
    pub fn prepare_for(&mut self, storm: &mut Storm) {
        if storm.has_theme {
            self.populate();
        }
        let triggers = self.prepare_scenario();
        storm.actions.splice(..0, triggers.iter().copied().map(Action::Immediate));
    }

    pub async fn perform(&mut self, action: Action) {
        match action {
            Action::Immediate(perform) => perform(self),
            Action::Restore => self.restore().await,
        };
        self.env.bookkeeping.lock().last_action = Some(Instant::now());
        self.env.observe_intent();
    }
}
