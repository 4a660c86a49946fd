//! What stands between an agent and its server: a load balancer, or a proxy that wants a password.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use execproof_integration::own_address;

/// It connects to its one target, whatever a client asks for.
pub struct Relay {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    arrivals: Mutex<Vec<Instant>>,
    requests: Mutex<Vec<String>>,
    /// Connections before this one are forgotten: they stay open, and nothing gets through.
    first_remembered: AtomicUsize,
}

impl Relay {
    /// With `credentials`, it expects CONNECT with that `Proxy-Authorization`.
    pub fn start(target: &str, credentials: Option<&'static str>) -> Self {
        let (listener, shared) = (TcpListener::bind(own_address()).unwrap(), Arc::<Shared>::default());
        let (relay, target) =
            (Self { address: listener.local_addr().unwrap(), shared: shared.clone() }, target.to_owned());
        std::thread::spawn(move || {
            for (number, client) in listener.incoming().flatten().enumerate() {
                shared.arrivals.lock().unwrap().push(Instant::now());
                let (shared, target) = (shared.clone(), target.clone());
                std::thread::spawn(move || shared.serve(number, &client, &target, credentials));
            }
        });
        relay
    }

    pub fn forget_connections(&self) {
        self.shared.first_remembered.store(self.arrivals().len(), SeqCst);
    }

    pub fn arrivals(&self) -> Vec<Instant> {
        self.shared.arrivals.lock().unwrap().clone()
    }

    /// The first line of each request to the proxy.
    pub fn requests(&self) -> Vec<String> {
        self.shared.requests.lock().unwrap().clone()
    }
}

impl Shared {
    fn serve(
        &self,
        number: usize,
        mut client: &TcpStream,
        target: &str,
        credentials: Option<&str>,
    ) -> std::io::Result<()> {
        if let Some(credentials) = credentials {
            let head: Vec<_> = BufReader::new(client)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty())
                .collect();
            self.requests.lock().unwrap().extend(head.first().cloned());
            if !head.contains(&format!("Proxy-Authorization: {credentials}")) {
                return client.write_all(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n");
            }
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
        }
        let server = TcpStream::connect(target)?;
        std::thread::scope(|scope| {
            scope.spawn(|| self.pump(number, client, &server));
            self.pump(number, &server, client);
        });
        Ok(())
    }

    fn pump(&self, number: usize, mut from: &TcpStream, mut to: &TcpStream) {
        let (mut buffer, is_remembered) = ([0; 16 << 10], || number >= self.first_remembered.load(SeqCst));
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            if is_remembered() && to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        if is_remembered() {
            let _ = to.shutdown(Shutdown::Both);
        }
    }
}
