//! Tests of the simulator's rules that no recording covers.

mod queues;
