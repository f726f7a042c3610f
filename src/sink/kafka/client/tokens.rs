//! OAUTHBEARER tokens: fetched once for all clients, and handed to each.
//!
//! rdkafka's own callback for tokens never runs in an admin client, and cannot pass extensions. So it is not used.

use std::ffi::{CString, c_char};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use rdkafka::ClientContext;
use rdkafka::bindings::rd_kafka_oauthbearer_set_token;
use rdkafka::client::Client;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

use crate::config::{OAuth, Secret, TokenSource};
use crate::error::printable;
use crate::http;

/// For a token that does not say when it expires.
const OPAQUE_LIFE: Duration = Duration::from_secs(25);
const LONGEST_LIFE: Duration = Duration::from_secs(24 * 3600);
/// After a failure or a refusal, the source is left alone for this long.
const RETRY_TIME: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, PartialEq)]
pub(in crate::sink) struct Token {
    pub(in crate::sink) text: Secret,
    /// Names and values in turn.
    pub(in crate::sink) extensions: Vec<Secret>,
    expires_at: SystemTime,
}

pub(in crate::sink) struct Tokens {
    oauth: Mutex<Option<OAuth>>,
    is_revised: AtomicBool,
    was_refused: AtomicBool,
    /// Locked for as long as a fetch takes.
    latest: Mutex<Option<Fetch>>,
}

struct Fetch {
    ended_at: SystemTime,
    good_for: Duration,
    token: Result<Token, String>,
}

impl Tokens {
    pub(super) fn new(oauth: Option<OAuth>) -> Self {
        let (is_revised, was_refused, latest) = Default::default();
        Self { oauth: Mutex::new(oauth), is_revised, was_refused, latest }
    }

    pub(super) fn revise(&self, oauth: Option<OAuth>) {
        *self.oauth.lock().unwrap_or_else(PoisonError::into_inner) = oauth;
        self.is_revised.store(true, Ordering::Release);
    }

    /// A broker has refused a client.
    pub(in crate::sink) fn note_refusal(&self) {
        self.was_refused.store(true, Ordering::Relaxed);
    }

    fn oauth(&self) -> Option<OAuth> {
        self.oauth.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// `None` if no token is needed. It blocks while one is fetched.
    pub(in crate::sink) fn current(&self) -> Result<Option<Token>, String> {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        let is_revised = self.is_revised.swap(false, Ordering::Acquire);
        let Some(oauth) = self.oauth() else { return Ok(None) };
        let is_good = |fetch: &&Fetch| {
            let age = fetch.ended_at.elapsed().unwrap_or(Duration::MAX);
            age < fetch.good_for && (age < RETRY_TIME || !self.was_refused.load(Ordering::Relaxed))
        };
        if !is_revised && let Some(fetch) = latest.as_ref().filter(is_good) {
            return fetch.token.clone().map(Some);
        }
        self.was_refused.store(false, Ordering::Relaxed);
        let mut token = fetch(oauth);
        let ended_at = SystemTime::now();
        let life = |token: &Token| token.expires_at.duration_since(ended_at).unwrap_or_default();
        let mut good_for = token.as_ref().map_or(RETRY_TIME, |token| life(token) * 4 / 5);
        let earlier = latest.take().and_then(|fetch| fetch.token.ok()).filter(|earlier| !life(earlier).is_zero());
        if let (Err(problem), Some(earlier)) = (&token, earlier) {
            tracing::warn!(
                "kafka's token cannot be renewed. Events are sent until the present token expires, and then they \
                 wait: {}",
                printable(problem)
            );
            good_for = good_for.min(life(&earlier));
            token = Ok(earlier);
        }
        latest.insert(Fetch { ended_at, good_for, token }).token.clone().map(Some)
    }

    /// Keeps a client supplied for as long as it lives.
    pub(super) fn supply<T: Send + Sync + 'static, C: ClientContext + 'static>(
        self: &Arc<Self>,
        owner: &Arc<T>,
        client_of: fn(&T) -> &Client<C>,
    ) {
        if self.oauth().is_some() {
            let (tokens, owner) = (self.clone(), Arc::downgrade(owner));
            let work = move || tokens.keep_supplied(&owner, client_of);
            drop(std::thread::Builder::new().name("kafka-token".to_owned()).spawn(work));
        }
    }

    fn keep_supplied<T, C: ClientContext>(&self, owner: &Weak<T>, client_of: fn(&T) -> &Client<C>) {
        let mut told = Ok(None);
        while owner.strong_count() > 0 {
            let current = self.current();
            if current != told
                && let Some(owner) = owner.upgrade()
            {
                let client = client_of(&owner);
                if let Err(problem) =
                    current.clone().and_then(|token| token.map_or(Ok(()), |token| set(client, &token)))
                {
                    client.context().error(KafkaError::Global(Code::Authentication), &problem);
                }
                told = current;
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }
}

fn fetch(OAuth { source, extensions }: OAuth) -> Result<Token, String> {
    let origin = match &source {
        TokenSource::Ready(_) => "kafka.oauth_token_file or kafka.oauth_token_command".to_owned(),
        TokenSource::Login(login) => format!("the token endpoint at {}", login.url.authority),
    };
    let failed = |problem: String| format!("no token from {origin}: {problem}");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| failed(error.to_string()))?;
    let answer = runtime.block_on(ask(&source));
    // A name lookup may still be blocked.
    runtime.shutdown_background();
    let (text, told_life) = answer.map_err(failed)?;
    let text = text.expose().trim();
    let now = SystemTime::now();
    let life = life(text, told_life, now).map_err(|problem| failed(problem.to_owned()))?;
    Ok(Token { text: Secret::new(text), extensions, expires_at: now + life })
}

async fn ask(source: &TokenSource) -> Result<(Secret, Option<Duration>), String> {
    match source {
        TokenSource::Ready(source) => Ok((source.fetch().await?, None)),
        TokenSource::Login(login) => {
            let secret = login.client_secret.fetch().await?;
            http::log_in(&login.files, &login.url, (Some(&login.client_id), &secret), login.scope.as_deref()).await
        }
    }
}

/// How long the token is of use, if it is at all.
fn life(token: &str, told: Option<Duration>, now: SystemTime) -> Result<Duration, &'static str> {
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("expected the token alone, as one word");
    }
    let since_epoch = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let life = expiry(token).map(|expiry| expiry.saturating_sub(since_epoch)).or(told).unwrap_or(OPAQUE_LIFE);
    if life < Duration::from_secs(1) {
        return Err("the token has expired; renew it, or check this host's clock");
    }
    Ok(life.min(LONGEST_LIFE))
}

/// The `exp` claim of a JSON Web Token.
fn expiry(token: &str) -> Option<Duration> {
    let claims = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?.trim_end_matches('=')).ok()?;
    let claims: serde_json::Value = serde_json::from_slice(&claims).ok()?;
    Duration::try_from_secs_f64(claims.get("exp")?.as_f64()?).ok()
}

#[expect(unsafe_code, reason = "rdkafka does not wrap this function")]
fn set<C: ClientContext>(client: &Client<C>, token: &Token) -> Result<(), String> {
    let terminated = |text: &Secret| CString::new(text.expose()).map_err(|_| "the token holds a zero byte");
    let text = terminated(&token.text)?;
    let extensions = token.extensions.iter().map(terminated).collect::<Result<Vec<_>, _>>()?;
    let mut pointers: Vec<*const c_char> = extensions.iter().map(|word| word.as_ptr()).collect();
    let expires_at = token.expires_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    // It may quote the token, so only the code is shown.
    let mut complaint = [0; 256];
    // SAFETY: `client` keeps the handle alive, and the function may be called from any thread. The strings end in zero
    // and outlive the call, which copies them. Both lengths are those of their buffers.
    let code = unsafe {
        rd_kafka_oauthbearer_set_token(
            client.native_ptr(),
            text.as_ptr(),
            expires_at.as_millis() as i64,
            // The broker reads the principal from the token.
            c"outbox-relay".as_ptr(),
            pointers.as_mut_ptr(),
            pointers.len(),
            complaint.as_mut_ptr(),
            complaint.len(),
        )
    };
    match Code::from(code) {
        Code::NoError => Ok(()),
        code => Err(format!("librdkafka does not take the token: {code}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::SecretSource;

    #[test]
    fn a_token_lives_as_it_says_or_else_as_its_server_says_and_is_one_word() {
        let seconds = Duration::from_secs;
        let life = |token: &str, told| life(token, told, SystemTime::UNIX_EPOCH + seconds(1000));
        let expiring = |time: &str| format!("e30.{}.", BASE64_URL_SAFE_NO_PAD.encode(format!(r#"{{"exp":{time}}}"#)));
        assert_eq!(life(&expiring("1060"), Some(seconds(9))), Ok(seconds(60)));
        assert_eq!(life(&expiring("1e18"), None), Ok(LONGEST_LIFE));
        assert_eq!(life("opaque", Some(Duration::MAX)), Ok(LONGEST_LIFE));
        assert_eq!(life("opaque", None), Ok(OPAQUE_LIFE));
        for useless in [&expiring("999"), "", "Bearer x", "a\u{1}b=c"] {
            assert!(life(useless, None).is_err(), "{useless:?}");
        }
    }

    #[test]
    fn a_token_is_kept_until_it_is_refused_and_outlasts_a_source_that_fails() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let source = TokenSource::Ready(SecretSource::File(file.path().to_owned()));
        let tokens = Tokens::new(Some(OAuth { source, extensions: Vec::new() }));
        let after_writing = |text: &str, is_refused: bool| {
            std::fs::write(file.path(), text).unwrap();
            tokens.was_refused.store(is_refused, Ordering::Relaxed);
            let token = tokens.current().unwrap().unwrap();
            tokens.latest.lock().unwrap().as_mut().unwrap().ended_at -= RETRY_TIME;
            token.text.expose().to_owned()
        };
        assert_eq!(after_writing("first\n", false), "first");
        assert_eq!(after_writing("second", false), "first");
        assert_eq!(after_writing("second", true), "second");
        assert_eq!(after_writing("", true), "second");
    }
}
