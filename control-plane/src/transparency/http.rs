//! One bounded HTTP exchange with the log. No redirect is followed, so no other host is ever dialled.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, anyhow, bail, ensure};
use execproof_evidence::text;
use execproof_evidence::transparency::MAX_ENTRY_BYTES;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Bytes;
use hyper::header::{ACCEPT, CONTENT_TYPE, HOST, USER_AGENT};
use hyper::{Method, Request, Response, Uri};
use hyper_util::rt::TokioIo;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

/// For each of the log's addresses, so that a dead one leaves time for the next.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Rekor v2 answers only once it has published a checkpoint, and asks for at least 20 seconds.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(60);

/// A log's address: `https`, or `http` on this machine.
#[derive(Debug, Clone)]
pub struct LogUrl {
    secure: bool,
    host: String,
    port: u16,
    authority: String,
    /// With no slash at its end.
    path: String,
}

impl FromStr for LogUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const SHAPE: &str = "expected https://HOST[:PORT][/PATH], with no user name or query";
        let uri: Uri = text.parse().map_err(|_| SHAPE)?;
        let authority = uri.authority().filter(|_| !text.contains(['@', '?', '#'])).ok_or(SHAPE)?;
        let host = authority.host().trim_matches(['[', ']']).to_ascii_lowercase();
        let is_loopback = host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback());
        let (secure, usual_port) = match uri.scheme_str() {
            Some("https") if !host.is_empty() => (true, 443),
            Some("http") if is_loopback => (false, 80),
            Some("http") => return Err("plain http is only for a log on this machine; use https"),
            _ => return Err(SHAPE),
        };
        let port = if authority.as_str() == authority.host() {
            usual_port
        } else {
            authority.port_u16().ok_or(SHAPE)?
        };
        let path = uri.path().trim_end_matches('/').to_owned();
        Ok(Self { secure, host, port, authority: authority.to_string(), path })
    }
}

#[derive(Debug)]
pub struct Transport {
    url: LogUrl,
    tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
}

impl Transport {
    /// `authorities` is a PEM file that takes the place of the system's roots.
    pub fn new(url: LogUrl, authorities: Option<&[u8]>) -> anyhow::Result<Self> {
        if !url.secure {
            ensure!(authorities.is_none(), "--rekor-ca needs a --rekor-url that starts with https");
            return Ok(Self { url, tls: None });
        }
        let roots = match authorities {
            Some(pem) => private_roots(pem).context("cannot use --rekor-ca")?,
            None => system_roots()?,
        };
        let config =
            ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
                .with_safe_default_protocol_versions()?
                .with_root_certificates(roots)
                .with_no_client_auth();
        let name = ServerName::try_from(url.host.clone()).context("cannot use --rekor-url")?;
        Ok(Self { url, tls: Some((Arc::new(config), name)) })
    }

    pub async fn send(&self, method: Method, path: &str, json: String) -> anyhow::Result<Response<Bytes>> {
        let request = Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.url.path))
            .header(HOST, &self.url.authority)
            .header(USER_AGENT, concat!("execproof/", env!("CARGO_PKG_VERSION")))
            .header(ACCEPT, "application/json")
            .header(CONTENT_TYPE, "application/json")
            .body(Full::from(json))?;
        let whole = timeout(EXCHANGE_TIMEOUT, async {
            let socket = self.connect().await?;
            let Some((config, name)) = self.tls.clone() else { return exchange(socket, request).await };
            exchange(TlsConnector::from(config).connect(name, socket).await.context("TLS failed")?, request)
                .await
        });
        let outcome = whole
            .await
            .unwrap_or_else(|_| Err(anyhow!("it took more than {} seconds", EXCHANGE_TIMEOUT.as_secs())));
        outcome.with_context(|| format!("no answer from {}", self.url.authority))
    }

    async fn connect(&self) -> anyhow::Result<TcpStream> {
        let found = tokio::net::lookup_host((self.url.host.as_str(), self.url.port)).await?;
        // A resolver may say anything about "localhost".
        let addresses: Vec<SocketAddr> =
            found.filter(|address| self.url.secure || address.ip().is_loopback()).collect();
        let mut failure = anyhow!("its name has no usable address");
        for address in addresses {
            match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
                Ok(Ok(socket)) => return Ok(socket),
                Ok(Err(error)) => failure = error.into(),
                Err(_) => failure = anyhow!("connecting to {address} timed out"),
            }
        }
        Err(failure)
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    request: Request<Full<Bytes>>,
) -> anyhow::Result<Response<Bytes>> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let answer = async move {
        let (head, body) = sender.send_request(request).await?.into_parts();
        match Limited::new(body, MAX_ENTRY_BYTES).collect().await {
            Ok(body) => Ok(Response::from_parts(head, body.to_bytes())),
            Err(error) if error.is::<LengthLimitError>() => {
                bail!("what it sent is larger than {} MiB", MAX_ENTRY_BYTES >> 20)
            }
            Err(error) => Err(anyhow!(error)),
        }
    };
    // Driven here and not spawned, so that a timeout closes the socket. Its errors reach `answer` too.
    let drive = async {
        let _ = connection.await;
        std::future::pending().await
    };
    tokio::select! {
        answer = answer => answer,
        never = drive => never,
    }
}

fn private_roots(pem: &[u8]) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(text::decode(pem)?.as_bytes()) {
        roots.add(certificate?)?;
    }
    ensure!(!roots.is_empty(), "it holds no PEM certificate");
    Ok(roots)
}

fn system_roots() -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    ensure!(
        !roots.is_empty(),
        "this system has no CA certificates to check the log by; install them, or give --rekor-ca"
    );
    Ok(roots)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_https_or_on_this_machine() {
        for (text, expected) in [
            ("https://Log.test/", ("log.test", 443, "")),
            ("https://log.test:8443/rekor/", ("log.test", 8443, "/rekor")),
            ("http://localhost", ("localhost", 80, "")),
            ("http://[::1]:3000", ("::1", 3000, "")),
        ] {
            let url: LogUrl = text.parse().unwrap();
            assert_eq!((url.host.as_str(), url.port, url.path.as_str()), expected);
        }
        for text in ["http://log.test", "http://localhost.log.test", "http://192.0.2.1"] {
            assert!(text.parse::<LogUrl>().unwrap_err().contains("use https"), "{text}");
        }
        for text in [
            "",
            "log.test",
            "ftp://log.test",
            "https://a:b@log.test",
            "https://log.test?x",
            "https://log.test:70000",
        ] {
            assert!(text.parse::<LogUrl>().unwrap_err().starts_with("expected https://"), "{text}");
        }
    }
}
