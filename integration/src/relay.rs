//! A piece of network that a test can break: it passes TCP on, goes silent, or resets.

use std::net::SocketAddr;
use std::time::Duration;

use rustix::net::sockopt::set_socket_linger;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::watch;

use crate::own_address;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Mode {
    Passing,
    Silent,
    Resetting,
}

#[derive(Debug, Clone, Copy)]
struct State {
    mode: Mode,
    /// So that a connection cannot miss a reset that was healed at once.
    resets: u64,
}

#[derive(Debug)]
pub struct Relay {
    address: SocketAddr,
    state: watch::Sender<State>,
    _runtime: Runtime,
}

impl Relay {
    pub fn to(target: SocketAddr) -> Self {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let (address, (state, states)) =
            (own_address(), watch::channel(State { mode: Mode::Passing, resets: 0 }));
        let listener = runtime.block_on(TcpListener::bind(address)).unwrap();
        runtime.spawn(async move {
            loop {
                if let Ok((near, _)) = listener.accept().await {
                    tokio::spawn(carry(near, target, states.clone()));
                }
            }
        });
        Self { address, state, _runtime: runtime }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Nothing gets through, not even the news that one end has closed. What was sent meanwhile arrives
    /// late if the relay heals, as it does when TCP sends it again. Unlike a dead network, this still
    /// answers TCP's own keep-alives, so only a timeout in the program can find it.
    pub fn go_silent(&self) {
        self.state.send_modify(|state| state.mode = Mode::Silent);
    }

    /// Resets every connection, and each new one until it heals.
    pub fn reset(&self) {
        self.state.send_modify(|state| *state = State { mode: Mode::Resetting, resets: state.resets + 1 });
    }

    pub fn heal(&self) {
        self.state.send_modify(|state| state.mode = Mode::Passing);
    }
}

async fn carry(mut near: TcpStream, target: SocketAddr, mut states: watch::Receiver<State>) {
    let (resets, mut far) = (states.borrow().resets, None);
    let ended_well = {
        let mut pass = std::pin::pin!(async {
            let far = far.insert(TcpStream::connect(target).await?);
            near.set_nodelay(true).and(far.set_nodelay(true))?;
            tokio::io::copy_bidirectional(&mut near, far).await
        });
        loop {
            let state = *states.borrow_and_update();
            if state.mode == Mode::Resetting || state.resets != resets {
                break false;
            }
            tokio::select! {
                biased;
                changed = states.changed() => if changed.is_err() { break false },
                outcome = &mut pass, if state.mode == Mode::Passing => break outcome.is_ok(),
            }
        }
    };
    if !ended_well {
        // A socket that may not linger closes with a reset.
        for socket in [&near].into_iter().chain(&far) {
            let _ = set_socket_linger(socket, Some(Duration::ZERO));
        }
    }
}
