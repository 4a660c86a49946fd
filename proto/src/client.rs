//! A gRPC channel to a server that is known by its CA pin.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use execproof_evidence::Digest;
use hyper_util::rt::TokioIo;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::metadata::{Ascii, MetadataValue};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint, Uri};
use tonic::{Request, Status};

use crate::access::{Context, Server};
use crate::proxy::Proxy;

const WRONG_SERVER: &str =
    "the server's CA does not match the pin: it is another server, or its data was reset";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The server pings more often than this, so the client does only when it has heard nothing.
const KEEP_ALIVE: Duration = Duration::from_secs(20);
const KEEP_ALIVE_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Debug, thiserror::Error)]
#[error("cannot connect to {address}: {cause}")]
pub struct ConnectError {
    address: String,
    cause: String,
}

/// An agent's DER certificate and its PKCS#8 key.
#[derive(Debug)]
pub struct ClientIdentity {
    pub certificate: CertificateDer<'static>,
    pub key: PrivatePkcs8KeyDer<'static>,
}

/// A channel whose every request carries an operator's bearer token.
pub type OperatorChannel = InterceptedService<Channel, Bearer>;

#[derive(Debug, Clone)]
pub struct Bearer(MetadataValue<Ascii>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert("authorization", self.0.clone());
        Ok(request)
    }
}

/// Connects as an operator.
pub async fn connect_operator(context: &Context) -> Result<OperatorChannel, ConnectError> {
    let header = MetadataValue::try_from(format!("Bearer {}", context.secret.0));
    let mut header = header.map_err(|error| ConnectError::new(&context.server, &error))?;
    header.set_sensitive(true);
    Ok(InterceptedService::new(connect(&context.server, None).await?, Bearer(header)))
}

/// Connects over TLS 1.3. Nothing is sent to a server that fails the pin.
pub async fn connect(server: &Server, identity: Option<&ClientIdentity>) -> Result<Channel, ConnectError> {
    let failed = |error: &dyn Error| ConnectError::new(server, error);
    let connector =
        TlsConnector::from(Arc::new(tls_config(server, identity).map_err(|error| failed(&error))?));
    let origin: Uri = format!("https://{}", server.address).parse().map_err(|error| failed(&error))?;
    let proxy = Proxy::choose(&origin, |name| std::env::var(name).ok()).map_err(|error| failed(&error))?;
    let route = match &proxy {
        Some(proxy) => format!("{} through the proxy {}", server.address, proxy.address()),
        None => server.address.clone(),
    };
    // The connector brings its own TLS, so tonic must not add any.
    Endpoint::from_shared(format!("http://{}", server.address))
        .map_err(|error| failed(&error))?
        .origin(origin.clone())
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(KEEP_ALIVE)
        .keep_alive_timeout(KEEP_ALIVE_TIMEOUT)
        .connect_with_connector(tower::service_fn(move |_| {
            dial(connector.clone(), origin.clone(), proxy.clone())
        }))
        .await
        .map_err(|error| ConnectError { address: route, ..failed(&error) })
}

async fn dial(
    connector: TlsConnector,
    server: Uri,
    proxy: Option<Proxy>,
) -> io::Result<TokioIo<tokio_rustls::client::TlsStream<TcpStream>>> {
    let host = server.host().unwrap_or_default().trim_matches(['[', ']']);
    // The name is only a hint to a load balancer, so one that TLS cannot carry is left out.
    let name = ServerName::try_from(host.to_owned()).unwrap_or(std::net::Ipv4Addr::UNSPECIFIED.into());
    let socket = match proxy {
        Some(proxy) => proxy.tunnel(server).await?,
        None => TcpStream::connect(server.authority().map_or("", |address| address.as_str())).await?,
    };
    socket.set_nodelay(true)?;
    Ok(TokioIo::new(connector.connect(name, socket).await?))
}

fn tls_config(server: &Server, identity: Option<&ClientIdentity>) -> Result<ClientConfig, rustls::Error> {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(PinnedCa { pin: server.ca_pin, provider }));
    let mut config = match identity {
        Some(identity) => builder
            .with_client_auth_cert(vec![identity.certificate.clone()], identity.key.clone_key().into())?,
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(config)
}

impl ConnectError {
    /// Whether a server answered and is not the one that the pin names.
    pub fn is_wrong_server(&self) -> bool {
        self.cause.contains(WRONG_SERVER)
    }

    /// Keeps the innermost cause: the layers around it say only "transport error".
    fn new(server: &Server, mut error: &dyn Error) -> Self {
        while let Some(source) = error.source() {
            error = source;
        }
        Self { address: server.address.clone(), cause: error.to_string() }
    }
}

/// Accepts a server certificate that the pinned CA issued for server authentication.
///
/// Host names are not compared. The CA is private and issues such certificates to its own servers
/// alone, which may sit behind any address. Agents' certificates are for client authentication
/// only, so an agent cannot pose as the server.
#[derive(Debug)]
struct PinnedCa {
    pin: Digest,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for PinnedCa {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let ca = chain
            .iter()
            .find(|certificate| Digest::of(certificate) == self.pin)
            .ok_or_else(|| rustls::Error::General(WRONG_SERVER.into()))?;
        let mut roots = RootCertStore::empty();
        roots.add(ca.clone())?;
        let algorithms = self.provider.signature_verification_algorithms.all;
        let certificate = ParsedCertificate::try_from(end_entity)?;
        rustls::client::verify_server_cert_signed_by_trust_anchor(
            &certificate,
            &roots,
            &[],
            now,
            algorithms,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _message: &[u8],
        _certificate: &CertificateDer<'_>,
        _signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
