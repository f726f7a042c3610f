//! `[registry]`, from the options of Confluent's Avro converter or Apicurio's.

use super::document::Document;
use super::input::options::{FLAG, Options};
use super::input::references::is_reference;
use super::kafka::stores;
use crate::error::printable;
use crate::raw_settings::FILL_IN;

pub(super) struct AvroConverter {
    /// `key` or `value`.
    pub(super) part: &'static str,
    pub(super) is_apicurio: bool,
    pub(super) options: Options,
}

pub(super) fn import(converters: &mut [AvroConverter], document: &mut Document) {
    let url_option =
        |converter: &AvroConverter| if converter.is_apicurio { "apicurio.registry.url" } else { "schema.registry.url" };
    let urls: Vec<Option<String>> =
        converters.iter_mut().map(|converter| converter.options.take(url_option(converter))).collect();
    let Some(last) = converters.last() else { return };
    let option = format!("{}.converter.{}", last.part, url_option(last));
    let is_apicurio = last.is_apicurio;
    let url = urls[0].clone().unwrap_or_default();
    if url.is_empty() || urls.iter().any(|other| *other != urls[0]) || converters[0].is_apicurio != is_apicurio {
        return document.refuse(&option, "the relay needs one registry, for keys and values alike");
    }
    let is_v3 = url.trim_end_matches('/').ends_with("/v3");
    let access = |options: &mut Options, document: &mut Document| {
        document.section("registry");
        if is_apicurio {
            apicurio_access(&url, &option, options, document)
        } else {
            confluent_access(&url, options, document)
        }
    };
    access(&mut converters[0].options.clone(), document);
    let ways: Vec<Document> = converters
        .iter_mut()
        .map(|converter| {
            let mut way = Document::default();
            access(&mut converter.options, &mut way);
            way
        })
        .collect();
    if !ways.iter().all(|way| way.has_same_text(&ways[0])) {
        document.refuse(&option, "the relay needs one kind of login and one TLS set-up, for keys and values alike");
    }
    for converter in converters {
        document.section(&format!("registry.{}", converter.part));
        if is_apicurio {
            apicurio_usage(converter, is_v3, document)
        } else {
            confluent_usage(converter, document)
        }
        let metadata = converter.flag("connect.meta.data", true, document);
        document.set_some("connect_metadata", (!metadata).then_some(false));
    }
}

impl AvroConverter {
    fn choose<T: Copy>(&mut self, option: &str, choices: &[(&str, T)], document: &mut Document) -> Option<T> {
        // A class of the converter's maker counts by its simple name.
        let is_stock = |word: &str| ["io.confluent.", "io.apicurio."].iter().any(|maker| word.starts_with(maker));
        let simple =
            |word: String| if is_stock(&word) { word.rsplit('.').next().unwrap_or_default().to_owned() } else { word };
        let word = self.options.take_word(option).map(simple);
        document.choose(&format!("{}.converter.{option}", self.part), word, choices)
    }

    fn flag(&mut self, option: &str, default: bool, document: &mut Document) -> bool {
        self.choose(option, &FLAG, document).unwrap_or(default)
    }
}

/// Returns whether the URL had a name and a password, which are left out.
fn set_url(urls: &str, document: &mut Document) -> bool {
    let user = regex_lite::Regex::new(r"(^|,)\s*(https?://)[^/@]*@");
    let bare = user.map_or(urls.into(), |user| user.replace_all(urls, "$1$2"));
    document.set_url("url", &bare);
    urls.contains('@')
}

fn point_to_login(document: &mut Document) {
    document.point_to_environment("username");
    document.point_to_environment("password");
}

fn confluent_access(url: &str, options: &mut Options, document: &mut Document) {
    let has_user = set_url(url, document);
    let mut client = options.take_under("schema.registry.");
    for prefix in ["basic.auth.", "bearer.auth.", "ssl."] {
        client.restore_under(prefix, options.take_under(prefix));
    }
    let (basic, mut bearer) = (client.take_under("basic.auth."), client.take_under("bearer.auth."));
    if let Some(token_url) = bearer.take("issuer.endpoint.url") {
        document.set_url("token_url", &token_url);
        document.set_some("token_scope", bearer.take("scope"));
        point_to_login(document);
    } else if bearer.get("token").or(bearer.get("credentials.source")).is_some() {
        document.point_to_environment("token");
    } else if has_user || basic.get("user.info").or(basic.get("credentials.source")).is_some() {
        point_to_login(document);
    }
    import_tls(&mut client, "ssl.", document);
    document.set_some("headers.target-sr-cluster", bearer.take("logical.cluster"));
    document.set_some("headers.Confluent-Identity-Pool-Id", bearer.take("identity.pool.id"));
    point_to_headers(options.take_under("request.header."), document);
    options.restore_under("schema.registry.", client);
}

/// `options` keep those under `prefix` that have no equivalent.
fn import_tls(options: &mut Options, prefix: &str, document: &mut Document) {
    let mut ssl = options.take_under(prefix);
    stores::import(&mut ssl, ["ca_file", "certificate_file", "key_file"], document);
    // The relay always checks the name, and the key that it is given has no password.
    ssl.take("endpoint.identification.algorithm");
    ssl.take("key.password");
    options.restore_under(prefix, ssl);
}

fn point_to_headers(headers: Options, document: &mut Document) {
    for (name, _) in headers.into_pairs() {
        document.comment("This header's value may be a secret, and was left out.");
        document.set_as_it_is(&format!("headers.{}", toml::Value::from(printable(&name))), FILL_IN);
    }
}

fn confluent_usage(converter: &mut AvroConverter, document: &mut Document) {
    let part = converter.part;
    let is_latest = converter.flag("use.latest.version", false, document);
    let schema = match converter.options.take("use.schema.id").filter(|id| id != "-1") {
        _ if converter.flag("auto.register.schemas", true, document) => "register".to_owned(),
        Some(id) => format!("id {id}"),
        None => if is_latest { "latest" } else { "find" }.to_owned(),
    };
    document.set("schema", schema);
    let strategies = [
        ("topicnamestrategy", None),
        ("recordnamestrategy", Some("{record}")),
        ("topicrecordnamestrategy", Some("{topic}-{record}")),
    ];
    let subject = converter.choose(&format!("{part}.subject.name.strategy"), &strategies, document);
    document.set_some("subject", subject.flatten());
    // Debezium Server gives both converters the same options, and each reads only its own part's.
    converter.options.take(if part == "key" { "value.subject.name.strategy" } else { "key.subject.name.strategy" });
    for (key, option) in [("normalize", "normalize.schemas"), ("scrub_names", "scrub.invalid.names")] {
        let is_on = converter.flag(option, false, document);
        document.set_some(key, is_on.then_some(true));
    }
    converter.choose(&format!("{part}.schema.id.serializer"), &[("prefixschemaidserializer", ())], document);
}

fn apicurio_access(url: &str, option: &str, options: &mut Options, document: &mut Document) {
    let url = url.trim_end_matches('/');
    if url.ends_with("/api") {
        document.refuse(
            option,
            "this URL leads to the API of Apicurio 1, and the relay supports only those of Apicurio 2 and 3",
        );
    }
    let base = url.trim_end_matches("/apis/registry/v2").trim_end_matches("/apis/registry/v3");
    if is_reference(url) {
        document.comment("The URL must end in /apis/registry/v2.");
    }
    let has_user = set_url(&format!("{base}/apis/registry/v2"), document);
    document.set("api", "apicurio");
    let mut auth = options.take_under("apicurio.auth.");
    auth.overlay(options.take_under("apicurio.registry.auth."));
    let realm = auth.take("service.url").zip(auth.take("realm"));
    let token_url = realm
        .map(|(url, realm)| format!("{url}/realms/{realm}/protocol/openid-connect/token"))
        .or(auth.take("service.token.endpoint"));
    if has_user || token_url.is_some() || auth.get("username").is_some() {
        if let Some(url) = token_url {
            document.set_url("token_url", &url);
        }
        document.set_some("token_scope", auth.take("client.scope"));
        point_to_login(document);
    }
    import_tls(options, "apicurio.registry.request.ssl.", document);
    point_to_headers(options.take_under("apicurio.registry.request.headers."), document);
}

/// The defaults are those of the converter's release 2.6, or of release 3.
fn apicurio_usage(converter: &mut AvroConverter, is_v3: bool, document: &mut Document) {
    let options = converter.options.take_under("apicurio.registry.");
    let mut own = AvroConverter { options, ..*converter };
    let is_latest = own.flag("find-latest", false, document);
    let schema = match own.options.take("artifact.version") {
        _ if own.flag("auto-register", false, document) => "register".to_owned(),
        Some(version) => format!("version {version}"),
        None => if is_latest { "latest" } else { "find" }.to_owned(),
    };
    // It looks a schema up in parts, however it would register one.
    let is_whole = own.flag("dereference-schema", !is_v3, document) && schema != "find";
    document.set("schema", schema);
    let strategies = [
        ("topicidstrategy", (None, None)),
        ("simpletopicidstrategy", (None, Some("{topic}"))),
        ("recordidstrategy", (Some("{namespace}"), Some("{name}"))),
        ("topicrecordidstrategy", (Some("{namespace}"), Some("{topic}-{name}"))),
        ("qualifiedrecordidstrategy", (None, Some("{record}"))),
    ];
    let (group, subject) = own.choose("artifact-resolver-strategy", &strategies, document).unwrap_or_default();
    document.set_some("group", own.options.take("artifact.group-id").or(group.map(str::to_owned)));
    document.set_some("subject", own.options.take("artifact.artifact-id").or(subject.map(str::to_owned)));
    let handlers = [
        ("defaultidhandler", 8),
        ("legacy8byteidhandler", 8),
        ("legacy4byteidhandler", 4),
        ("default4byteidhandler", 4),
    ];
    let bytes = own.choose("id-handler", &handlers, document).unwrap_or(if is_v3 { 4 } else { 8 });
    let bytes = if own.flag("as-confluent", false, document) { 4 } else { bytes };
    let has_headers = own.flag("headers.enabled", !is_v3, document);
    document.set("framing", if has_headers { "header".to_owned() } else { format!("{bytes}-byte") });
    let is_content_id = own.choose("use-id", &[("globalid", false), ("contentid", true)], document).unwrap_or(is_v3);
    document.set_some("content_id", is_content_id.then_some(true));
    document.set_some("references", (!is_whole).then_some(true));
    own.choose("avro.encoding", &[("binary", ())], document);
    own.choose("headers.handler", &[("defaultheadershandler", ())], document);
    for (name, _) in own.options.take_under("headers.").into_pairs() {
        document.refuse(
            &format!("{}.converter.apicurio.registry.headers.{name}", own.part),
            "the relay cannot rename Apicurio's headers",
        );
    }
    converter.options.restore_under("apicurio.registry.", own.options);
}
