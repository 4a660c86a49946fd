//! What a beacon on nginx's per-request function takes from its throughput.
//!
//! A probed and an unprobed copy serve at the same time on one core, so that noise hits both alike,
//! and are compared by requests per second of their own CPU time, which includes time in the probe.

use std::net::TcpListener;
use std::process::Command;

use execproof_integration::*;

use crate::figures::{Samples, remark, row};
use crate::subject;

const FUNCTION: &str = "ngx_http_process_request";
const ROUNDS: usize = 30;
const CAPTURE_ROUNDS: usize = 30;

pub fn run() {
    for mode in ["no probe", "budget", "exact"] {
        let mut fleet = Fleet::start();
        let programs = ["probed", "plain"].map(|name| fleet.scratch.copy("/usr/sbin/nginx", name));
        let statuses = fleet.push(&config(
            "Enabled: true",
            &match mode {
                "budget" => vec![subject::budget_beacon(&programs[0], FUNCTION)],
                "exact" => vec![beacon(programs[0].display(), FUNCTION)],
                _ => Vec::new(),
            },
        ));
        let servers = programs.map(|program| {
            let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
            let nginx = start_nginx(&fleet.scratch, &program, address, 0);
            Command::new("taskset").args(["--pid", "--cpu-list", "0", &nginx.id().to_string()]).succeed();
            (nginx, address)
        });
        let (mut loss, mut speed) = (Samples::default(), Samples::default());
        for _ in 0..ROUNDS {
            let [probed, plain] = std::thread::scope(|scope| {
                servers
                    .each_ref()
                    .map(|(nginx, address)| {
                        scope.spawn(move || serve(nginx, &format!("http://{address}/"), 1))
                    })
                    .map(|load| load.join().unwrap())
            });
            loss.0.push(100.0 * (1.0 - probed / plain));
            speed.0.push(plain);
        }
        let Some(status) = statuses.first() else {
            remark(
                "nginx throughput lost in %, no probe (the method's error)",
                &format!("{}, at {:.0} requests per CPU second", loss.mean_and_error(), speed.median()),
            );
            continue;
        };
        let cpu_time = servers[0].0.cpu_time().as_secs_f64();
        let probe_time = fleet.final_evidence().hits() as f64
            * status["probes"][0]["cost_ns"].as_f64().unwrap()
            / 1e7
            / cpu_time;
        let (measure, result) = (format!("nginx throughput lost in %, {mode} mode"), loss.mean_and_error());
        if mode == "budget" {
            row(&measure, &format!("{result}; hits × cost {probe_time:.2}"), "at most 1", loss.mean() <= 1.0)
        } else {
            remark(&measure, &result)
        }
    }
}

/// A capture's hooks slow every process, so no copy is spared, and rounds with and without one take turns instead.
pub fn capture() {
    let mut fleet = Fleet::start();
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let program = fleet.scratch.copy("/usr/sbin/nginx", "nginx");
    let nginx = start_nginx(&fleet.scratch, &program, address, 0);
    Command::new("taskset").args(["--pid", "--cpu-list", "0", &nginx.id().to_string()]).succeed();
    let idle_links = fleet.agent.as_ref().unwrap().links();
    // A capture stays below this threshold, so it leaves the window open for the next.
    fleet.push(&capture_config(program.display(), "CaptureSeconds: 300, MinEventsThreshold: 1000000"));
    for (path, hook) in [("", "is rationed"), ("nginx.conf", "has seen both families")] {
        let url = format!("http://{address}/{path}");
        // Each capture has an agent of its own, which no earlier one makes wait. So has each
        // round without one, since nginx is slower after any pause.
        let mut speed = |capturing: bool| {
            fleet.start_agent();
            if capturing {
                let agent = fleet.agent.as_ref().unwrap();
                wait_for("the hooks", || {
                    Command::new(&program).arg("-v").succeed();
                    if agent.links() > idle_links + 2 { Ok(()) } else { Err(agent.log()) }
                });
            }
            serve(&nginx, &url, 1)
        };
        let mut loss = Samples::default();
        let mut before = speed(false);
        for _ in 0..CAPTURE_ROUNDS {
            let (during, after) = (speed(true), speed(false));
            loss.0.push(100.0 * (1.0 - 2.0 * during / (before + after)));
            before = after;
        }
        let measure = format!("nginx throughput lost in % during a capture whose syscall hook {hook}");
        row(&measure, &loss.mean_and_error(), "at most 2", loss.mean() <= 2.0);
    }
    fleet.start_agent();
    fleet.push(&capture_config(program.display(), "CaptureSeconds: 1, MinEventsThreshold: 1"));
    Command::new(&program).arg("-v").succeed();
    serve(&nginx, &format!("http://{address}/"), 3);
    fleet.wait_for_execution();
    let left = fleet.agent.as_ref().unwrap().links() - idle_links;
    row("Hooks attached between captures", &left.to_string(), "none", left == 0);
}

/// Requests per second of the server's CPU time, over one round.
fn serve(nginx: &Daemon, url: &str, seconds: u32) -> f64 {
    let before = nginx.cpu_time();
    let report = Command::new("taskset")
        .args(["--cpu-list", "1", "wrk", "-t1", "-c32", &format!("-d{seconds}s"), url])
        .succeed();
    assert!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "{report}");
    let requests = report.lines().find_map(|line| line.trim().split_once(" requests in")).unwrap().0;
    requests.parse::<f64>().unwrap() / (nginx.cpu_time() - before).as_secs_f64()
}
