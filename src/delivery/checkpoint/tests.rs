use super::*;

const START: Lsn = Lsn(5);

#[derive(Clone, Copy, Debug)]
enum Step {
    Begin,
    Event,
    Commit(u64),
    Keepalive(u64),
}

fn apply(checkpoint: &mut Checkpoint<()>, steps: &[Step]) {
    for step in steps {
        match *step {
            Step::Begin => checkpoint.begin(),
            Step::Event => checkpoint.admit((), 100),
            Step::Commit(lsn) => checkpoint.commit(Lsn(lsn)),
            Step::Keepalive(lsn) => checkpoint.keepalive(Lsn(lsn)),
        }
    }
}

fn after(steps: &[Step]) -> Checkpoint<()> {
    let mut checkpoint = Checkpoint::new(START, 1000);
    apply(&mut checkpoint, steps);
    checkpoint
}

/// Rereads the whole history and stops at the first event that is not settled.
fn naive(history: &[Step], settled: &[Seq]) -> Lsn {
    let mut safe = START.0;
    let mut seq = 0;
    let mut inside = false;
    for step in history {
        match *step {
            Step::Begin => inside = true,
            Step::Event if settled.contains(&seq) => seq += 1,
            Step::Event => break,
            Step::Commit(lsn) => (safe, inside) = (lsn, false),
            Step::Keepalive(lsn) if !inside => safe = lsn,
            Step::Keepalive(_) => {}
        }
    }
    Lsn(safe)
}

/// Tries every way to go on: read the next step, or settle any event that has been read.
fn explore(script: &[Step], moves: &mut Vec<Option<Seq>>) -> usize {
    let mut checkpoint = after(&[]);
    let mut read = 0;
    let mut settled = Vec::new();
    for &made in moves.iter() {
        match made {
            None => (_, read) = (apply(&mut checkpoint, &script[read..=read]), read + 1),
            Some(seq) => (_, _) = (checkpoint.settle(seq), settled.push(seq)),
        }
    }
    assert_eq!(checkpoint.safe(), naive(&script[..read], &settled), "{script:?} after {moves:?}");
    let reads = (read < script.len()).then_some(None);
    let settles = (0..checkpoint.end()).filter(|seq| !settled.contains(seq)).map(Some);
    let mut states = 1;
    for next in reads.into_iter().chain(settles) {
        moves.push(next);
        states += explore(script, moves);
        moves.pop();
    }
    states
}

#[test]
fn agrees_with_a_naive_model_over_every_order() {
    let mut states = 0;
    for sizes in (0..27).map(|n| [n % 3, n / 3 % 3, n / 9]).filter(|sizes| sizes.iter().sum::<usize>() <= 4) {
        let mut script = Vec::new();
        for (lsn, size) in [10, 20, 30].into_iter().zip(sizes) {
            script.push(Step::Begin);
            script.extend(vec![Step::Event; size]);
            script.extend([Step::Keepalive(lsn + 5), Step::Commit(lsn), Step::Keepalive(lsn + 1)]);
        }
        states += explore(&script, &mut Vec::new());
    }
    assert!(states > 100_000, "only {states} states were explored");
}

#[test]
fn an_unsettled_event_blocks_everything_after_it() {
    use Step::*;
    let mut checkpoint = after(&[Begin, Event, Commit(10), Begin, Event, Commit(20)]);
    for seq in [1, 1, 2, 99] {
        checkpoint.settle(seq);
    }
    assert_eq!(checkpoint.safe(), START);
    checkpoint.settle(0);
    assert_eq!(checkpoint.safe(), Lsn(20));
}

#[test]
fn an_open_transaction_gives_no_position() {
    let mut checkpoint = after(&[Step::Begin, Step::Event]);
    checkpoint.settle(0);
    assert_eq!(checkpoint.safe(), START);
    checkpoint.commit(Lsn(10));
    assert_eq!(checkpoint.safe(), Lsn(10));
}

#[test]
fn a_keepalive_waits_its_turn_and_is_ignored_inside_a_transaction() {
    use Step::*;
    assert_eq!(after(&[Keepalive(9)]).safe(), Lsn(9));
    assert_eq!(after(&[Begin, Keepalive(9)]).safe(), START);
    let mut checkpoint = after(&[Begin, Event, Commit(10), Keepalive(11), Keepalive(12)]);
    assert_eq!((checkpoint.safe(), checkpoint.positions.len()), (START, 1));
    checkpoint.settle(0);
    assert_eq!(checkpoint.safe(), Lsn(12));
}

#[test]
fn the_bound_admits_one_oversized_event_and_frees_inside_a_transaction() {
    let mut checkpoint = after(&[Step::Begin]);
    assert!(checkpoint.has_room());
    checkpoint.admit((), 1_000_000);
    assert!(!checkpoint.has_room());
    checkpoint.settle(0);
    assert_eq!(checkpoint.buffered_bytes(), 0);
    for _ in 0..1000 / OVERHEAD_BYTES + 1 {
        checkpoint.admit((), 0);
    }
    assert!(!checkpoint.has_room(), "empty events cost their overhead");
}

#[test]
fn it_starts_at_the_slot_and_never_goes_back() {
    // While the server rereads WAL from the slot's restart point, its keepalives lie before the confirmed position.
    assert_eq!(after(&[Step::Keepalive(3)]).safe(), START);
}
