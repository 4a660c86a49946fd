//! A connection and a credential, which make a call of either protocol from its bytes.

use std::fmt;

use bytes::{Buf, BufMut};
use execproof_proto::access::Secret;
use execproof_proto::client::connect;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::{Code, Request, Status};

use super::cases::{Call, Case};
use crate::fake_agent::FakeAgent;
use crate::process::TestServer;
use crate::rest_client::Client;

pub struct Caller(Client);

/// An HTTP status is given as the gRPC code of the same meaning.
#[derive(PartialEq)]
pub struct Answer {
    pub code: Code,
    /// Every message, or the body, and the words of a failure.
    bytes: Vec<u8>,
}

impl Answer {
    pub fn holds(&self, data: &[u8]) -> bool {
        holds(&self.bytes, data)
    }
}

pub fn holds(bytes: &[u8], data: &[u8]) -> bool {
    bytes.windows(data.len()).any(|window| window == data)
}

impl fmt::Debug for Answer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:?}: {:.4000}", self.code, self.bytes.escape_ascii().to_string())
    }
}

impl Caller {
    pub async fn anonymous(server: &TestServer) -> Self {
        Self(Client { bearer: None, ..Client::admin(server).await })
    }

    pub async fn bearer(server: &TestServer, secret: Secret) -> Self {
        Self(Client::new(&server.context.server, secret).await)
    }

    pub async fn agent(server: &TestServer, agent: &FakeAgent) -> Self {
        Self(Client {
            channel: connect(&server.context.server, Some(&agent.identity)).await.unwrap(),
            bearer: None,
        })
    }

    pub async fn call(&self, case: &Case) -> Answer {
        let grpc = async |messages| {
            let mut bytes = Vec::new();
            let status = self.grpc(&case.name, messages, &mut bytes).await.err().unwrap_or(Status::ok(""));
            Answer { code: status.code(), bytes: [&bytes, status.message().as_bytes()].concat() }
        };
        match &case.call {
            Call::Grpc(messages) => grpc(messages.clone()).await,
            Call::FreshGrpc(message) => grpc(vec![message()]).await,
            Call::Rest { url, body } => {
                self.rest(case.name.split_once(' ').unwrap().0, url, body.clone()).await
            }
        }
    }

    async fn grpc(&self, path: &str, messages: Vec<Vec<u8>>, bytes: &mut Vec<u8>) -> Result<(), Status> {
        let mut request = Request::new(tokio_stream::iter(messages));
        if let Some(secret) = &self.0.bearer {
            request.metadata_mut().insert("authorization", format!("Bearer {}", secret.0).parse().unwrap());
        }
        let mut client = tonic::client::Grpc::new(self.0.channel.clone());
        client.ready().await.unwrap();
        let mut answers = client.streaming(request, path.parse().unwrap(), Raw).await?.into_inner();
        while let Some(message) = answers.message().await? {
            bytes.extend(message);
            // Such a stream has no end.
            if path.contains("/Watch") {
                break;
            }
        }
        Ok(())
    }

    async fn rest(&self, method: &str, url: &str, body: Vec<u8>) -> Answer {
        let mut reply = self.0.send(method, url, body).await;
        assert_eq!(reply.headers.contains_key("www-authenticate"), reply.status == 401);
        let has_code = url.starts_with("/api/v1/replay/") && [401, 403].contains(&reply.status);
        assert_eq!(reply.json["code"] == "REPLAY_009", has_code);
        // A rate's lookback begins at another time with each call.
        reply.json.as_object_mut().map(|fields| fields.remove("since"));
        let code = match reply.status {
            200..=299 => Code::Ok,
            401 => Code::Unauthenticated,
            403 => Code::PermissionDenied,
            404 => Code::NotFound,
            _ => Code::Unknown,
        };
        Answer { code, bytes: reply.json.to_string().into_bytes() }
    }
}

struct Raw;

impl Codec for Raw {
    type Encode = Vec<u8>;
    type Decode = Vec<u8>;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Raw {
    type Item = Vec<u8>;
    type Error = Status;

    fn encode(&mut self, message: Vec<u8>, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_slice(&message);
        Ok(())
    }
}

impl Decoder for Raw {
    type Item = Vec<u8>;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Vec<u8>>, Status> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining()).into()))
    }
}
