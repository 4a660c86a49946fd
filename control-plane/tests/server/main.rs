//! The real server binary on loopback, driven by a fake agent and an operator.

#![cfg(unix)]
#![allow(clippy::unwrap_used)]

mod access;
mod audit;
mod buckets;
mod bundles;
mod clones;
mod config;
mod copies;
mod database;
mod enrollment;
mod fairness;
mod fake_agent;
mod fake_log;
mod holdings;
mod lifecycle;
mod monitor;
mod process;
mod records;
mod rest_beacons;
mod rest_client;
mod rest_input;
mod rest_traces;
mod retention;
mod tenants;
mod tokens;
mod trace_uploads;
mod transparency;
mod trust;
mod uploads;
mod walk;
