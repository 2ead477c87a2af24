//! These tests run many hooks on one operator, one scenario at a time. The seeded runs have too few objects to show the
//! costs that grow with their number.

mod canaries;
mod deleted_projects;
mod delivering;
mod delivery_settings;
mod deployed_by;
mod fairness;
mod fixture;
mod grant_look_ups;
mod heirs;
mod kept_hooks;
mod large_logs;
mod lasting_failures;
mod many_connections;
mod max_removals;
mod lost_finalizers;
mod messages;
mod observed_api;
mod one_hook;
mod outages;
mod pagination;
mod project_identity;
mod refusals;
mod renewed_connections;
mod replacement;
mod resends;
mod routine_checks;
mod scale;
mod secret_reads;
mod servers;
mod set_fixture;
mod set_status;
mod sets;
mod test_on_change;
mod url_syntax;
mod webhook_helpers;
