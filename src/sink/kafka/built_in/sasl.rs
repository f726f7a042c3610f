//! Logging in to a broker, by PLAIN (RFC 4616), SCRAM (RFC 5802) or OAUTHBEARER (RFC 7628).

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use kafka_protocol::messages::{
    ApiKey, SaslAuthenticateRequest, SaslAuthenticateResponse, SaslHandshakeRequest, SaslHandshakeResponse,
};
use openssl::error::ErrorStack;
use openssl::hash::{MessageDigest, hash};
use openssl::pkey::PKey;
use openssl::sign::Signer;

use super::connection::{Connection, Fault};
use crate::config::{Mechanism, Secret};
use crate::sink::kafka::client::tokens::Tokens;

/// Kafka stores 4,096 to 16,384. Fewer would make the password easy to guess, and far more would hold the relay up.
const ITERATIONS: std::ops::RangeInclusive<usize> = 4096..=100_000;
const MOST_QUOTED_CHARACTERS: usize = 300;

pub(super) struct Login {
    pub(super) mechanism: Mechanism,
    pub(super) user: String,
    pub(super) password: Secret,
    pub(super) tokens: Arc<Tokens>,
}

impl Login {
    /// Returns how long the session lasts, if the broker limits that.
    pub(super) async fn log_in(&self, connection: &mut Connection) -> Result<Option<Duration>, Fault> {
        let name = self.mechanism.name();
        let request = SaslHandshakeRequest::default().with_mechanism(name.into());
        let response: SaslHandshakeResponse = connection.call(ApiKey::SaslHandshake, 1..=1, &request).await?;
        if response.error_code != 0 {
            let offered: Vec<&str> = response.mechanisms.iter().map(|name| name.as_str()).collect();
            return Err(refused(&format!(
                "the broker does not take {name} now; set sasl.mechanism to one that it has enabled: {}",
                offered.join(", ")
            )));
        }
        let last = match self.mechanism {
            Mechanism::Plain => step(connection, format!("\0{}\0{}", self.user, self.password.expose())).await?,
            Mechanism::ScramSha256 => self.scram(connection, MessageDigest::sha256()).await?,
            Mechanism::ScramSha512 => self.scram(connection, MessageDigest::sha512()).await?,
            Mechanism::OAuthBearer => self.bear_token(connection).await?,
        };
        Ok((last.session_lifetime_ms > 0).then(|| Duration::from_millis(last.session_lifetime_ms.cast_unsigned())))
    }

    async fn bear_token(&self, connection: &mut Connection) -> Result<SaslAuthenticateResponse, Fault> {
        let tokens = self.tokens.clone();
        let fetched = tokio::task::spawn_blocking(move || tokens.current()).await;
        let token = fetched.map_err(|error| Fault::Other(error.to_string()))?.map_err(Fault::Login)?;
        let token = token.ok_or_else(|| refused("there is no source of tokens"))?;
        let pairs = token.extensions.as_chunks().0.iter();
        let extensions: String =
            pairs.map(|[name, value]| format!("{}={}\x01", name.expose(), value.expose())).collect();
        let response =
            step(connection, format!("n,,\x01auth=Bearer {}\x01{extensions}\x01", token.text.expose())).await?;
        // Only a refusal has any content.
        if response.auth_bytes.is_empty() {
            Ok(response)
        } else {
            Err(refused(&format!("the broker refuses the token: {}", String::from_utf8_lossy(&response.auth_bytes))))
        }
    }

    async fn scram(
        &self,
        connection: &mut Connection,
        digest: MessageDigest,
    ) -> Result<SaslAuthenticateResponse, Fault> {
        let mut random = [0; 24];
        openssl::rand::rand_bytes(&mut random).map_err(|error| Fault::Other(error.to_string()))?;
        let scram = Scram::new(digest, &self.user, hex::encode(random));
        let challenge = step(connection, format!("n,,{}", scram.first)).await?.auth_bytes;
        let (reply, expected) = scram.reply(self.password.expose(), &challenge).ok_or_else(|| {
            refused(
                "the broker's SCRAM challenge is malformed, is for another login, or has an unusual iteration count",
            )
        })?;
        let response = step(connection, reply).await?;
        if response.auth_bytes.split(|&byte| byte == b',').next() != Some(expected.as_bytes()) {
            return Err(refused("the broker does not prove that it knows the password"));
        }
        Ok(response)
    }
}

fn refused(reason: &str) -> Fault {
    Fault::Login(reason.chars().take(MOST_QUOTED_CHARACTERS).collect())
}

async fn step(connection: &mut Connection, message: String) -> Result<SaslAuthenticateResponse, Fault> {
    let request = SaslAuthenticateRequest::default().with_auth_bytes(message.into());
    let response: SaslAuthenticateResponse = connection.call(ApiKey::SaslAuthenticate, 0..=1, &request).await?;
    if response.error_code != 0 {
        return Err(refused(response.error_message.as_deref().unwrap_or("the broker gives no reason")));
    }
    Ok(response)
}

/// `postgres-protocol` has SCRAM too, but without a user's name and without SHA-512.
struct Scram {
    digest: MessageDigest,
    nonce: String,
    /// The client's first message, without its header.
    first: String,
}

impl Scram {
    fn new(digest: MessageDigest, user: &str, nonce: String) -> Self {
        Self { digest, first: format!("n={},r={nonce}", user.replace('=', "=3D").replace(',', "=2C")), nonce }
    }

    /// The client's last message, and what the server's must be.
    fn reply(&self, password: &str, challenge: &[u8]) -> Option<(String, String)> {
        let challenge = str::from_utf8(challenge).ok()?;
        let mut fields = challenge.split(',');
        let nonce = fields.next()?.strip_prefix("r=").filter(|nonce| nonce.starts_with(&self.nonce))?;
        let salt = BASE64_STANDARD.decode(fields.next()?.strip_prefix("s=")?).ok()?;
        let iterations = fields.next()?.strip_prefix("i=")?.parse().ok().filter(|count| ITERATIONS.contains(count))?;
        let mut salted = vec![0; self.digest.size()];
        openssl::pkcs5::pbkdf2_hmac(password.as_bytes(), &salt, iterations, self.digest, &mut salted).ok()?;
        let unproven = format!("c=biws,r={nonce}");
        let transcript = format!("{},{challenge},{unproven}", self.first);
        let client_key = self.hmac(&salted, "Client Key").ok()?;
        let signature = self.hmac(&hash(self.digest, &client_key).ok()?, &transcript).ok()?;
        let proof: Vec<u8> = client_key.iter().zip(signature).map(|(key, signature)| key ^ signature).collect();
        let expected = self.hmac(&self.hmac(&salted, "Server Key").ok()?, &transcript).ok()?;
        Some((
            format!("{unproven},p={}", BASE64_STANDARD.encode(proof)),
            format!("v={}", BASE64_STANDARD.encode(expected)),
        ))
    }

    fn hmac(&self, key: &[u8], text: &str) -> Result<Vec<u8>, ErrorStack> {
        let key = PKey::hmac(key)?;
        Signer::new(self.digest, &key)?.sign_oneshot_to_vec(text.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scram_gives_the_example_of_rfc_7677_and_refuses_a_foreign_or_weak_challenge() {
        let scram = Scram::new(MessageDigest::sha256(), "user", "rOprNGfwEbeRWgbNEkqO".to_owned());
        let challenge = "r=rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0,s=W22ZaJ0SNY7soEsUEjb6gQ==,i=4096";
        let (reply, expected) = scram.reply("pencil", challenge.as_bytes()).unwrap();
        assert!(reply.ends_with("hNlF$k0,p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ="), "{reply}");
        assert_eq!(expected, "v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=");
        for (usual, other) in [("r=rO", "r=xx"), ("4096", "1"), ("4096", "4000000000")] {
            assert_eq!(scram.reply("pencil", challenge.replace(usual, other).as_bytes()), None);
        }
        assert_eq!(Scram::new(MessageDigest::sha256(), "a=b,c", "n".to_owned()).first, "n=a=3Db=2Cc,r=n");
    }
}
