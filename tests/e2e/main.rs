//! The real binary, as the chart's ServiceAccount, against a real API server and a simulated GitLab.

mod admission;
mod connections;
mod deletion;
mod delivery;
mod election;
mod faults;
mod groups;
mod handover;
mod install;
mod judge;
mod lifecycle;
mod monitoring;
mod ownership;
mod process;
mod tenancy;
mod world;
