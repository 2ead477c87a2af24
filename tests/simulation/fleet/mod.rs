//! Many hooks on one operator, with one thing going on at a time. The seeded storms have too few objects to show what
//! grows with their number.

mod deployed_by;
mod fairness;
mod fixture;
mod outages;
mod pagination;
mod routine_checks;
mod scale;
mod servers;
mod sets;
