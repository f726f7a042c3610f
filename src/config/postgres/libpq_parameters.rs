//! Every parameter of libpq 18, and where its value comes from: the connection string, a service, or a variable.
//!
//! A value that libpq refuses is refused here, also if the relay has no use for it.

use std::path::PathBuf;

use self::Takes::{Empty, Integer, NonEmpty, Nothing, Text, Word};
use super::conninfo::Parameters;
use super::service_file;
use crate::config::environment::Env;

/// The values of a parameter that the relay accepts.
#[derive(Clone, Copy)]
enum Takes {
    /// Any, and an empty one stands for the default.
    Text,
    /// [`Completed::choice`] checks the rest.
    NonEmpty,
    Integer,
    Word(&'static [&'static str]),
    /// The relay cannot do what it asks for, and to go on without might be less safe.
    Nothing,
    /// The same, but an empty value asks for nothing.
    Empty,
}

/// Each with the variable that gives its default.
const PARAMETERS: [(&str, &str, Takes); 50] = [
    ("service", "PGSERVICE", Text),
    ("host", "PGHOST", Text),
    ("hostaddr", "PGHOSTADDR", Text),
    ("port", "PGPORT", Text),
    ("dbname", "PGDATABASE", Text),
    ("user", "PGUSER", Text),
    ("password", "PGPASSWORD", Text),
    ("passfile", "PGPASSFILE", Text),
    ("options", "PGOPTIONS", Text),
    ("application_name", "PGAPPNAME", Text),
    ("connect_timeout", "PGCONNECT_TIMEOUT", Integer),
    ("channel_binding", "PGCHANNELBINDING", NonEmpty),
    ("sslmode", "PGSSLMODE", NonEmpty),
    ("sslnegotiation", "PGSSLNEGOTIATION", NonEmpty),
    ("sslrootcert", "PGSSLROOTCERT", Text),
    ("sslcert", "PGSSLCERT", Text),
    ("sslkey", "PGSSLKEY", Text),
    ("sslpassword", "", Text),
    ("sslcrl", "PGSSLCRL", Text),
    ("sslcrldir", "PGSSLCRLDIR", Text),
    ("sslsni", "PGSSLSNI", Text),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", Text),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION", Text),
    // libpq has further values for these, which ask for what the relay cannot do.
    ("sslcertmode", "PGSSLCERTMODE", Word(&["disable", "allow"])),
    ("gssencmode", "PGGSSENCMODE", Word(&["disable", "prefer"])),
    ("target_session_attrs", "PGTARGETSESSIONATTRS", Word(&["any", "read-write", "primary", "prefer-standby"])),
    ("min_protocol_version", "PGMINPROTOCOLVERSION", Word(&["3.0"])),
    ("require_auth", "PGREQUIREAUTH", Empty),
    ("requirepeer", "PGREQUIREPEER", Empty),
    ("scram_client_key", "", Nothing),
    ("scram_server_key", "", Nothing),
    ("oauth_issuer", "", Nothing),
    ("oauth_client_id", "", Nothing),
    ("oauth_client_secret", "", Nothing),
    ("oauth_scope", "", Nothing),
    ("sslkeylogfile", "", Nothing),
    // The relay decides the rest for itself. None of them says whom to trust, or what to encrypt.
    ("max_protocol_version", "PGMAXPROTOCOLVERSION", Word(&["3.0", "3.2", "latest"])),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS", Word(&["disable", "random"])),
    ("keepalives", "", Integer),
    ("keepalives_idle", "", Integer),
    ("keepalives_interval", "", Integer),
    ("keepalives_count", "", Integer),
    ("tcp_user_timeout", "", Integer),
    ("client_encoding", "PGCLIENTENCODING", Text),
    ("fallback_application_name", "", Text),
    ("replication", "", Text),
    ("sslcompression", "PGSSLCOMPRESSION", Text),
    ("krbsrvname", "PGKRBSRVNAME", Text),
    ("gsslib", "PGGSSLIB", Text),
    ("gssdelegation", "PGGSSDELEGATION", Text),
];

fn is_known(name: &str) -> bool {
    PARAMETERS.iter().any(|(known, ..)| *known == name)
}

/// A connection string's parameters, with those that the service and the variables add.
pub(in crate::config) struct Completed {
    parameters: Parameters,
    /// For each parameter that a variable gave, that variable.
    variables: Parameters,
    home: PathBuf,
}

impl Completed {
    pub(in crate::config) fn new(mut parameters: Parameters, env: &Env) -> Result<Self, String> {
        if let Some(unknown) = parameters.keys().find(|name| !is_known(name)) {
            let is_near = |known: &&str| unknown.len() < 40 && strsim::damerau_levenshtein(known, unknown) <= 2;
            return Err(match PARAMETERS.iter().map(|(name, ..)| *name).find(is_near) {
                Some(meant) => format!("the connection string has an unknown parameter; did you mean {meant}?"),
                None => "the connection string has a parameter that libpq does not know".to_owned(),
            });
        }
        let home = home(env);
        if let Some(service) = parameters.get("service").or(env.get("PGSERVICE")) {
            let mut defaults = service_file::find(service, env, &home, is_known)?;
            defaults.append(&mut parameters);
            parameters = defaults;
        }
        let mut variables = Parameters::new();
        for (name, variable, _) in PARAMETERS {
            if let Some(value) = env.get(variable)
                && !parameters.contains_key(name)
            {
                parameters.insert(name.to_owned(), value.clone());
                variables.insert(name.to_owned(), variable.to_owned());
            }
        }
        if env.get("PGREQUIRESSL").is_some_and(|value| value.starts_with('1')) {
            parameters.entry("sslmode".to_owned()).or_insert_with(|| "require".to_owned());
        }
        let completed = Self { parameters, variables, home };
        completed.check()?;
        Ok(completed)
    }

    fn check(&self) -> Result<(), String> {
        for (name, _, takes) in PARAMETERS {
            let Some(value) = self.parameters.get(name) else { continue };
            let problem = match takes {
                NonEmpty if value.is_empty() => "is empty; give it a value, or leave it out".to_owned(),
                Integer if value.trim_ascii().parse::<i32>().is_err() => "must be a whole number".to_owned(),
                Word(words) if !words.contains(&value.as_str()) => {
                    format!("must be {} for the relay", words.join(" or "))
                }
                Nothing => "is not supported".to_owned(),
                Empty if !value.is_empty() => {
                    "is not supported; sslmode=verify-full and channel_binding=require are".to_owned()
                }
                _ => continue,
            };
            return Err(format!("{} {problem}", self.describe(name)));
        }
        Ok(())
    }

    /// A parameter's name for a message, with the variable that gave it.
    pub(in crate::config) fn describe(&self, name: &str) -> String {
        self.variables.get(name).map_or_else(|| name.to_owned(), |variable| format!("{name} (from {variable})"))
    }

    pub(in crate::config) fn has(&self, name: &str) -> bool {
        self.parameters.contains_key(name)
    }

    /// `None` also for an empty value.
    pub(in crate::config) fn get(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    pub(in crate::config) fn path(&self, name: &str, default_in_home: &str) -> PathBuf {
        self.get(name).map_or_else(|| self.home.join(default_in_home), PathBuf::from)
    }

    pub(in crate::config) fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let Some(value) = self.get(name) else { return Ok(None) };
        // libpq ignores case in the versions of TLS, and nowhere else.
        let is_it = |word: &str| word == value || word.starts_with("TLS") && word.eq_ignore_ascii_case(value);
        match choices.iter().find(|(word, _)| is_it(word)) {
            Some((_, choice)) => Ok(Some(*choice)),
            None => {
                let words: Vec<&str> = choices.iter().map(|(word, _)| *word).collect();
                Err(format!("{} must be one of {}", self.describe(name), words.join(", ")))
            }
        }
    }
}

/// Without `HOME`, as under many service managers, libpq asks the user database.
fn home(env: &Env) -> PathBuf {
    let named = env.get("HOME").filter(|home| !home.is_empty()).map(PathBuf::from);
    // OpenSSL's bindings panic on a path that is not UTF-8.
    named.or_else(std::env::home_dir).filter(|home| home.to_str().is_some()).unwrap_or_else(|| "/nonexistent".into())
}
