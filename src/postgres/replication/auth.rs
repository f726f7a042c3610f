//! Logs a replication connection in: trust or a certificate, a password, md5, or SCRAM with channel binding.

use bytes::{Buf, Bytes};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{self, ScramSha256};
use postgres_protocol::message::frontend;
use tokio_postgres::config::ChannelBinding;

use super::inbox::protocol_error;
use super::wire::Wire;
use crate::config::{Secret, Target};
use crate::error::{Error, ErrorKind, Result};

const OK: i32 = 0;
const CLEARTEXT: i32 = 3;
const MD5: i32 = 5;
const SASL: i32 = 10;
const SASL_CONTINUE: i32 = 11;
const SASL_FINAL: i32 = 12;

fn refused(message: impl ToString) -> Error {
    Error::new(ErrorKind::Credentials, message.to_string())
}

fn unbound() -> Error {
    refused("channel_binding is required, and the server did not offer it")
}

pub(super) async fn log_in(wire: &mut Wire, target: &Target, password: Option<Secret>) -> Result<()> {
    let mut parameters = vec![
        ("user", target.user.as_str()),
        ("database", &target.database),
        ("replication", "database"),
        ("client_encoding", "UTF8"),
        ("application_name", &target.application_name),
    ];
    parameters.extend(target.options.as_deref().map(|options| ("options", options)));
    wire.send(|out| frontend::startup_message(parameters, out)).await?;

    let password = || {
        password
            .as_ref()
            .map(|secret| secret.expose().as_bytes())
            .ok_or_else(|| refused("the server wants a password, and none is set"))
    };
    match request(wire).await? {
        (SASL, mechanisms) => scram(wire, target.channel_binding, &mechanisms, password()?).await?,
        _ if target.channel_binding == ChannelBinding::Require => return Err(unbound()),
        (OK, _) => return Ok(()),
        (CLEARTEXT, _) => {
            let password = password()?;
            wire.send(|out| frontend::password_message(password, out)).await?;
        }
        (MD5, salt) => {
            let hash = md5_hash(target.user.as_bytes(), password()?, salt[..].try_into().map_err(protocol_error)?);
            wire.send(|out| frontend::password_message(hash.as_bytes(), out)).await?;
        }
        (method, _) => {
            return Err(refused(format!("authentication method {method} is not supported; use scram-sha-256")));
        }
    }
    expect(wire, OK).await.map(drop)
}

async fn scram(wire: &mut Wire, wish: ChannelBinding, mechanisms: &[u8], password: &[u8]) -> Result<()> {
    let can_bind = mechanisms.split(|&byte| byte == 0).any(|name| name == sasl::SCRAM_SHA_256_PLUS.as_bytes());
    let end_point = if wish == ChannelBinding::Disable { None } else { wire.socket.end_point.clone() };
    let (mechanism, binding) = match end_point {
        Some(end_point) if can_bind => {
            (sasl::SCRAM_SHA_256_PLUS, sasl::ChannelBinding::tls_server_end_point(end_point))
        }
        _ if wish == ChannelBinding::Require => return Err(unbound()),
        Some(_) => (sasl::SCRAM_SHA_256, sasl::ChannelBinding::unrequested()),
        None => (sasl::SCRAM_SHA_256, sasl::ChannelBinding::unsupported()),
    };
    let mut exchange = ScramSha256::new(password, binding);
    wire.send(|out| frontend::sasl_initial_response(mechanism, exchange.message(), out)).await?;
    exchange.update(&expect(wire, SASL_CONTINUE).await?).map_err(refused)?;
    wire.send(|out| frontend::sasl_response(exchange.message(), out)).await?;
    exchange.finish(&expect(wire, SASL_FINAL).await?).map_err(refused)
}

async fn request(wire: &mut Wire) -> Result<(i32, Bytes)> {
    match wire.receive().await? {
        (b'R', mut body) => Ok((body.try_get_i32().map_err(protocol_error)?, body)),
        _ => Err(protocol_error("expected an authentication request")),
    }
}

async fn expect(wire: &mut Wire, step: i32) -> Result<Bytes> {
    match request(wire).await? {
        (code, body) if code == step => Ok(body),
        _ => Err(protocol_error("the authentication steps are out of order")),
    }
}
