//! The real binary, as the chart's ServiceAccount, against a real API server and a simulated GitLab.

mod admission;
mod api_faults;
mod chart;
mod connections;
mod crashes;
mod deletion;
mod delivery;
mod election;
mod faults;
mod fleet;
mod gitops;
mod groups;
mod handover;
mod install;
mod judge;
mod lifecycle;
mod migration;
mod monitoring;
mod ownership;
mod process;
mod released;
mod sets;
mod shipped;
mod tenancy;
mod world;
