//! End-to-end tests against the real kernel. They share one binary, so that it links once.

#![allow(clippy::unwrap_used)]

mod budget;
mod bundles;
mod capture;
mod chaos;
mod console;
mod containers;
mod crashes;
mod cri;
mod debian;
mod doctor;
mod enrollment;
mod faults;
mod fleet;
mod functions;
mod gates;
mod graph;
mod interop;
mod keys;
mod lifecycle;
mod observe;
mod operating;
mod packages;
mod placement;
mod readme;
mod replicas;
mod watch;
mod windows;
