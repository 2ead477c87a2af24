//! Many hooks on one operator, with one thing going on at a time. The seeded storms have too few objects to show what
//! grows with their number.

mod checks;
mod deployments;
mod listings;
mod outages;
mod scale;
mod servers;
mod sets;
mod stage;
mod turns;
