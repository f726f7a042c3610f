//! The cases that the simulation meets too rarely, or in which another rule would cover for a broken one.

use super::*;
use crate::mapping::{Parts, RecordArena};

const SIZES: Sizes = Sizes { batch_bytes: 1000, request_bytes: 10_000 };

/// Two brokers, of which the first leads all three partitions of the one topic.
struct Scene {
    producer: Producer<()>,
    now: Instant,
    cluster_id: &'static str,
    has_topic: bool,
}

impl Scene {
    fn connected(is_transactional: bool) -> Self {
        let now = Instant::now();
        let producer = Producer::new(&["0".to_owned(), "1".to_owned()], is_transactional, now);
        let mut scene = Self { producer, now, cluster_id: "old", has_topic: true };
        assert!(scene.serve().is_none());
        scene
    }

    fn ready(is_transactional: bool) -> Self {
        let mut scene = Self::connected(is_transactional);
        scene.producer.ask_about("t");
        assert!(scene.serve().is_none());
        scene
    }

    /// Answers all requests up to the first that has records or ends a transaction, and returns that.
    fn serve(&mut self) -> Option<(LinkId, Request)> {
        let mut out = Vec::new();
        loop {
            out.extend(std::iter::from_fn(|| self.producer.poll_request(SIZES, self.now)));
            let (link, request) = out.pop()?;
            let answer = match &request {
                Request::Connect(_) => Answer::Connected,
                Request::Metadata { .. } => self.metadata(),
                Request::FindCoordinator => Answer::Coordinator("1".to_owned()),
                Request::InitProducerId => Answer::Identity(Identity { id: 1, epoch: 0 }),
                Request::AddPartitions { .. } => all_taken(),
                Request::Produce { .. } | Request::EndTransaction { .. } => return Some((link, request)),
            };
            self.producer.answered(link, answer, Duration::ZERO, self.now);
        }
    }

    fn metadata(&self) -> Answer {
        Answer::Metadata(Metadata {
            cluster_id: Some(self.cluster_id.to_owned()),
            brokers: vec![(0, "0".to_owned()), (1, "1".to_owned())],
            topics: Vec::from_iter(
                self.has_topic.then(|| ("t".to_owned(), Ok(TopicMetadata { id: 1, leaders: vec![0; 3] }))),
            ),
        })
    }

    fn push(&mut self, index: usize) {
        self.push_bytes(index, 0);
    }

    fn push_bytes(&mut self, index: usize, bytes: usize) {
        let parts = Parts { value: Some(&vec![0; bytes]), ..Parts::default() };
        let record = RecordArena::default().build(&parts, std::iter::empty());
        self.producer.push(PartitionId { topic: 0, index }, Queued { record, token: () }, self.now);
    }

    fn failures(&mut self) -> Vec<Option<Failure>> {
        self.producer.take_reports().iter().map(|report| report.failure).collect()
    }

    fn lose(&mut self, link: LinkId) {
        self.producer.lost(link, true, self.now);
        self.now += Duration::from_secs(1);
    }
}

fn all_taken() -> Answer {
    Answer::Partitions(vec![("t".to_owned(), (0..3).map(|index| (index, Ok(0))).collect())])
}

#[test]
fn a_record_goes_at_once_and_all_that_come_meanwhile_go_in_one_request_after_any_throttle() {
    let mut scene = Scene::ready(false);
    scene.push(0);
    assert!(scene.serve().is_some());
    for index in [2, 0, 1, 2] {
        scene.push(index);
    }
    assert!(scene.serve().is_none());
    scene.producer.answered(0, all_taken(), Duration::from_secs(2), scene.now);
    assert!(scene.serve().is_none());
    scene.now = scene.producer.wake_at(scene.now).unwrap();
    let Some((0, Request::Produce { partition_ids, .. })) = scene.serve() else { panic!("nothing is sent") };
    let batches = partition_ids.into_iter().map(|partition_id| scene.producer.batch(partition_id));
    assert_eq!(
        batches.map(|(sequence, records)| (sequence, records.len())).collect::<Vec<_>>(),
        [(1, 1), (0, 1), (0, 2)]
    );
}

#[test]
fn it_outlasts_one_link_but_not_all() {
    let mut scene = Scene::ready(false);
    scene.lose(0);
    assert_eq!(scene.producer.spent(), None);
    scene.lose(1);
    assert!(scene.producer.spent().is_some());
}

#[test]
fn a_new_link_to_another_cluster_or_to_one_without_the_topic_spends_it() {
    for (cluster_id, has_topic, is_spent) in [("old", true, false), ("new", true, true), ("old", false, true)] {
        let mut scene = Scene { cluster_id, has_topic, ..Scene::ready(false) };
        scene.push(0);
        scene.lose(0);
        assert_eq!((scene.serve().is_none(), scene.producer.spent().is_some()), (is_spent, is_spent));
    }
}

#[test]
fn it_takes_no_id_before_it_knows_a_topic() {
    assert!(!Scene::connected(false).producer.has_identity());
    assert!(Scene::ready(false).producer.has_identity());
}

#[test]
fn the_end_of_a_transaction_is_never_sent_twice() {
    let mut scene = Scene::ready(true);
    scene.push(0);
    scene.serve().unwrap();
    scene.producer.answered(0, all_taken(), Duration::ZERO, scene.now);
    scene.producer.end_transaction(true);
    assert!(matches!(scene.serve(), Some((1, Request::EndTransaction { commits: true, .. }))));
    scene.lose(1);
    assert!(scene.serve().is_none() && scene.producer.spent().is_some());
}

#[test]
fn a_sequence_number_is_used_again_only_after_a_refusal_of_the_first_attempt() {
    use ResponseError::*;
    // Whether the record has failed, and whether the producer is spent.
    let after = |errors: &[ResponseError]| {
        let mut scene = Scene::ready(false);
        scene.push(0);
        for error in errors {
            scene.now += Duration::from_secs(1);
            let (link, _) = scene.serve().unwrap();
            let answer = Answer::Partitions(vec![("t".to_owned(), vec![(0, Err(*error))])]);
            scene.producer.answered(link, answer, Duration::ZERO, scene.now);
        }
        let has_failed = !scene.failures().is_empty();
        assert_eq!(scene.producer.is_idle(), has_failed);
        (has_failed, scene.producer.spent().is_some())
    };
    assert_eq!(after(&[RequestTimedOut]), (false, false));
    assert_eq!([after(&[MessageTooLarge]), after(&[CorruptMessage])], [(true, false); 2]);
    assert_eq!([after(&[RequestTimedOut, MessageTooLarge]), after(&[OutOfOrderSequenceNumber])], [(true, true); 2]);
}

#[test]
fn a_hang_up_is_blamed_on_a_batch_only_if_its_request_was_large_and_it_is_the_second() {
    let failures = |bytes| {
        let mut scene = Scene::ready(false);
        scene.push_bytes(0, bytes);
        [(); 2].map(|()| {
            let (link, _) = scene.serve().unwrap();
            scene.lose(link);
            scene.failures()
        })
    };
    assert_eq!(failures(10_000), [vec![], vec![]]);
    assert_eq!(failures(LARGE_BYTES), [vec![], vec![Some(Failure::HungUp)]]);
}

#[test]
fn batches_and_requests_stay_within_their_sizes() {
    let mut scene = Scene::ready(false);
    for (index, bytes) in [(0, 400), (0, 400), (0, 400), (1, 6000), (2, 6000)] {
        scene.push_bytes(index, bytes);
    }
    let Some((_, Request::Produce { partition_ids, bytes, .. })) = scene.serve() else { panic!("nothing is sent") };
    let records: Vec<_> = partition_ids.into_iter().map(|id| scene.producer.batch(id).1.len()).collect();
    assert!(records == [2, 1] && (6800..7500).contains(&bytes), "{records:?} in {bytes} bytes");
}

#[test]
fn a_transaction_has_ended_only_once_its_coordinator_says_so() {
    // Whether it has ended, and why the producer is spent.
    let after = |answer| {
        let mut scene = Scene::ready(true);
        scene.push(0);
        scene.serve().unwrap();
        scene.producer.answered(0, all_taken(), Duration::ZERO, scene.now);
        scene.producer.end_transaction(true);
        let (link, _) = scene.serve().unwrap();
        scene.producer.answered(link, answer, Duration::ZERO, scene.now);
        (!scene.producer.is_ending(), scene.producer.spent())
    };
    assert_eq!(after(Answer::Ended), (true, None));
    for error in [ResponseError::ConcurrentTransactions, ResponseError::NotCoordinator] {
        assert_eq!(after(Answer::Error(error)), (false, None));
    }
    let fenced = ResponseError::ProducerFenced;
    assert_eq!(after(Answer::Error(fenced)), (false, Some(Failure::Producer(fenced))));
}

#[test]
fn it_asks_for_one_identity_and_takes_none_that_would_turn_idempotence_off() {
    for identity in [Identity { id: -1, epoch: 0 }, Identity { id: 1, epoch: -1 }] {
        let Scene { mut producer, now, .. } = Scene::ready(false);
        producer.identity = None;
        let (link, request) = producer.poll_request(SIZES, now).unwrap();
        assert!(matches!(request, Request::InitProducerId) && producer.poll_request(SIZES, now).is_none());
        producer.answered(link, Answer::Identity(identity), Duration::ZERO, now);
        assert!(!producer.has_identity());
    }
}

#[test]
fn a_question_is_answered_only_with_its_own_topics_partitions() {
    let mut scene = Scene::ready(false);
    assert_eq!(scene.producer.take_answer(), Some(Ok(3)));
    scene.producer.ask_about("t");
    let (link, _) = scene.producer.poll_request(SIZES, scene.now).unwrap();
    scene.producer.ask_about("other");
    let metadata = scene.metadata();
    scene.producer.answered(link, metadata, Duration::ZERO, scene.now);
    assert_eq!(scene.producer.take_answer(), None);
}

#[test]
fn neither_a_new_broker_nor_a_known_one_that_lacks_the_topic_for_a_moment_spends_it() {
    let mut scene = Scene { has_topic: false, ..Scene::ready(false) };
    scene.producer.ask_about("t");
    scene.serve();
    assert_eq!((scene.producer.link_to("2", scene.now), scene.producer.spent()), (Some(2), None));
}
