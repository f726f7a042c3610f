//! Which client produces, and the faults that the other tests leave to the built-in one, once more under librdkafka.

use crate::support::*;

#[test]
fn a_property_that_the_built_in_client_lacks_brings_librdkafka_or_is_refused() {
    let mut rig = Rig::new();
    let produces_with = |rig: &Rig, words: &str| {
        rig.cli("check --offline").exits(0).says(words);
        rig.insert(1);
        let log = rig.catch_up().stderr;
        assert!(log.lines().next().unwrap().contains(words), "{log}");
    };
    produces_with(&rig, "producing with the built-in client");
    produces_with(rig.set("kafka.client", "librdkafka"), "librdkafka, because kafka.client");
    rig.unset("kafka.client").set("kafka.properties.debug", "broker").set("log.level", "debug");
    rig.cli("check --offline")
        .exits(0)
        .says("librdkafka, because the built-in client does not support kafka.properties.debug");
    rig.insert(1);
    rig.catch_up().says("librdkafka: CONNECT");
    rig.set("kafka.client", "built-in").cli("run").exits(2).says("does not support kafka.properties.debug");
    assert_eq!(rig.verify(), 0);
}

#[test]
fn the_java_consumer_reads_what_the_built_in_client_writes_with_each_codec() {
    let mut rig = crate::exactly_once::exactly_once(Rig::new());
    rig.use_new_topic(&[]).set("kafka.client", "built-in");
    let mut expected = Vec::new();
    for (codec, guarantee) in [("none", "at-least-once"), ("lz4", "at-least-once"), ("zstd", "exactly-once")] {
        // The first value spans several of lz4's blocks.
        rig.pg.execute(&format!(
            r#"insert into outbox_messages (topic, dedup_key, payload, headers)
            values ('{0}', '{codec}', to_jsonb(repeat('é', 70000)), '{{"h": "v"}}'), ('{0}', '{codec}-gone', null, '{{"h": null}}')"#,
            rig.topic
        ));
        rig.set("kafka.properties.compression.type", codec).set("delivery.guarantee", guarantee).catch_up();
        expected.extend([format!("h:v\t{codec}\t\"{}\"", "é".repeat(70_000)), format!("h:null\t{codec}-gone\tnull")]);
    }
    let mut consumer = rig.kafka.tool("org.apache.kafka.tools.consumer.ConsoleConsumer");
    consumer.args(["--topic", &rig.topic]).args(
        "--partition 0 --offset earliest --max-messages 6 --isolation-level read_committed \
         --formatter-property print.key=true --formatter-property print.headers=true"
            .split(' '),
    );
    let output = Rig::finish(consumer).exits(0).stdout;
    let read: Vec<&str> =
        output.lines().filter_map(|line| Some(line.strip_prefix("id:")?.split_once(',')?.1)).collect();
    assert!(read == expected, "{:?}", read.iter().map(|line| line.chars().take(40).collect()).collect::<Vec<String>>());
}

#[test]
#[ignore = "it starts a broker of its own"]
fn the_brokers_create_a_topic_on_first_use_unless_the_relay_is_to_create_it() {
    let kafka = Kafka::start(1, &["auto.create.topics.enable=true"]);
    let mut rig = Rig::on(Postgres::start(&[]), kafka).initialized();
    for (topic, is_relays, partitions) in [("theirs", false, 6), ("ours", true, 2)] {
        rig.set("kafka.create_topics", is_relays).set("kafka.topic_partitions", 2).topic = topic.to_owned();
        rig.insert(1);
        rig.catch_up();
        assert_eq!(Kafka::assign(&rig.kafka.consumer(), &[topic]).len(), partitions);
    }
}

macro_rules! under_librdkafka {
    ($($(#[$attribute:meta])* $module:ident::$test:ident,)*) => {
        mod under_librdkafka {
            $(
                #[test]
                $(#[$attribute])*
                fn $test() {
                    crate::support::Rig::use_librdkafka_in_this_test();
                    crate::$module::$test();
                }
            )*
        }
    };
}

under_librdkafka! {
    bad_records::a_record_that_spoils_its_batch_is_found,
    bad_records::a_small_topic_limit_parks_nothing_and_keeps_batches,
    exactly_once_troubles::one_record_that_spoils_a_large_batch_is_found_in_a_few_dozen_transactions,
    #[ignore = "slow"] brokers::a_broker_that_is_down_at_the_start_or_later_is_waited_for,
    #[ignore = "slow"] brokers::three_brokers_killed_in_turn_lose_nothing,
    #[ignore = "slow"] exactly_once::ten_kills_under_load_send_each_event_once,
    #[ignore = "slow"] kafka_security::a_missing_acl_is_waited_for_and_write_on_the_topic_is_all_that_is_needed,
    #[ignore = "slow"] position::kills_at_random_moments_lose_nothing_even_while_kafka_is_frozen,
    #[ignore = "slow"] rebuilt_kafka::a_cluster_that_is_rebuilt_with_its_old_id_loses_nothing_either,
    #[ignore = "slow"] rebuilt_kafka::a_new_cluster_id_means_a_new_producer_and_a_warning,
    #[ignore = "slow"] rebuilt_kafka::exactly_once_says_that_the_progress_is_gone,
    #[ignore = "slow"] stuck_producers::a_record_that_makes_the_broker_hang_up_is_parked_with_the_likely_cause,
    #[ignore = "slow"] stuck_producers::batches_that_make_the_broker_hang_up_shrink_and_later_recover,
}
