//! The one TLS port: accepting connections, and letting them go at shutdown.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use hyper::body::Incoming;
use hyper::header::CONTENT_TYPE;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::access::Peer;
use crate::console::Console;
use crate::pki::tls::client_key_id;
use crate::shutdown::Shutdown;
use crate::{fairness, grpc, rest};

/// Room for a whole fleet that returns at once. The kernel may lower it.
const BACKLOG: u32 = 4096;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection that has shown no valid credential by then is closed, so strangers cannot pile up.
const ANONYMOUS_LIFE: Duration = Duration::from_secs(60);
/// Together, these two find a dead agent in half a minute.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
const KEEP_ALIVE_TIMEOUT: Duration = Duration::from_secs(15);
/// How long calls under way may take once their connection is closing.
const GRACE: Duration = Duration::from_secs(3);
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);
/// What a client may send before it is read. One waiting call takes half, so the others still get through.
const RECEIVE_WINDOW: u32 = 512 << 10;
const MAX_CALLS_PER_CONNECTION: u32 = 32;

/// All that shares the port.
#[derive(Debug, Clone)]
pub struct Router {
    pub grpc: grpc::Router,
    pub rest: Arc<rest::Router>,
    pub console: Arc<Console>,
}

impl Router {
    async fn answer(self, peer: Arc<Peer>, request: Request<Incoming>) -> Response<tonic::body::Body> {
        let content_type = request.headers().get(CONTENT_TYPE);
        if content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc")) {
            self.grpc.answer(peer, request).await
        } else if Console::serves(request.uri().path()) {
            self.console.answer(&peer, request).await
        } else {
            self.rest.answer(&peer, request).await
        }
    }
}

pub async fn bind(address: &str) -> anyhow::Result<TcpListener> {
    #[cfg(unix)]
    raise_descriptor_limit();
    let failed = || format!("cannot listen on {address}");
    let mut outcome = Err(io::Error::other("the name has no address"));
    for candidate in tokio::net::lookup_host(address).await.with_context(failed)? {
        outcome = listen(candidate);
        // Trying on after "in use" could put two servers behind one name.
        if !outcome.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::AddrInUse) {
            break;
        }
    }
    outcome.with_context(failed)
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // On Windows this option would let another process take the port.
    #[cfg(unix)]
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Each agent holds a connection, and the usual soft limit is 1,024.
#[cfg(unix)]
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
}

/// Returns once shutdown was requested and every connection has ended.
pub async fn serve(socket: TcpListener, tls: rustls::ServerConfig, router: Router, shutdown: Shutdown) {
    let acceptor = TlsAcceptor::from(Arc::new(tls));
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            () = shutdown.requested() => break,
            Some(_) = connections.join_next() => {}
            accepted = socket.accept() => match accepted {
                Ok((stream, address)) => {
                    connections.spawn(converse(stream, address, acceptor.clone(), router.clone(), shutdown.clone()));
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // Out of descriptors, most likely. The client waits in the backlog until one is free.
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
    drop(socket);
    while connections.join_next().await.is_some() {}
}

async fn converse(
    stream: TcpStream,
    address: SocketAddr,
    acceptor: TlsAcceptor,
    router: Router,
    shutdown: Shutdown,
) {
    let handshake = async {
        stream.set_nodelay(true)?;
        timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)).await?
    };
    let stream = tokio::select! {
        () = shutdown.requested() => return,
        stream = handshake => match stream {
            Ok(stream) => stream,
            Err(error) => return tracing::debug!(peer = %address, %error, "the TLS handshake failed"),
        },
    };
    let peer = Arc::new(Peer::new(address.ip(), client_key_id(stream.get_ref().1)));
    let service = service_fn(|request| {
        let answer = router.clone().answer(peer.clone(), request);
        // In place, its 30 KB would be held for as long as an agent's config stream lasts.
        Box::pin(async { Ok::<_, Infallible>(fairness::on_behalf_of(None, answer).await) })
    });
    let mut http = auto::Builder::new(TokioExecutor::new());
    http.http1().timer(TokioTimer::new());
    http.http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(KEEP_ALIVE)
        .keep_alive_timeout(KEEP_ALIVE_TIMEOUT)
        .initial_connection_window_size(RECEIVE_WINDOW)
        .initial_stream_window_size(RECEIVE_WINDOW / 2)
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION);
    let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
    let outstayed = async {
        sleep(ANONYMOUS_LIFE).await;
        if peer.has_authenticated() {
            std::future::pending().await
        }
    };
    tokio::select! {
        outcome = &mut connection => {
            if let Err(error) = outcome {
                tracing::debug!(peer = %address, %error, "the connection broke");
            }
            return;
        }
        () = shutdown.requested() => {}
        () = outstayed => {}
    }
    connection.as_mut().graceful_shutdown();
    // It is over either way; a caller that was cut off has no answer, and so asks again.
    let _ = timeout(GRACE, connection).await;
}
