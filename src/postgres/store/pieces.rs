//! The cut values of oversized events, in `outbox_relay.dead_letter_pieces`.

use crate::error::Result;
use crate::mapping::oversized::CutValues;
use crate::postgres::Sql;

pub(crate) const PIECE_BYTES: usize = 1 << 20;

/// To be called in the transaction that stores the letter, so that neither is ever there without the other.
pub(super) async fn store(sql: &Sql, letter: i64, values: &CutValues) -> Result<()> {
    let any = "select from outbox_relay.dead_letter_pieces where letter = $1 limit 1";
    // The event was parked before a crash, and has been read again.
    if sql.query_opt(any, &[&letter]).await?.is_some() {
        return Ok(());
    }
    let insert = "insert into outbox_relay.dead_letter_pieces (letter, place, start, bytes) values ($1, $2, $3, $4)";
    let mut piece = Vec::new();
    let mut value_start = 0;
    for &(index, length) in &values.cuts {
        let mut start = 0;
        while start < length {
            piece.resize(PIECE_BYTES.min(length - start), 0);
            values.bytes.read(value_start + start, &mut piece)?;
            if start + piece.len() < length {
                piece.truncate(whole_characters(&piece));
            }
            sql.execute(insert, &[&letter, &(index as i32), &(start as i64), &piece]).await?;
            start += piece.len();
        }
        value_start += length;
    }
    Ok(())
}

/// How many of the bytes are left without a last character that is incomplete. Each piece of a text is then a text too.
fn whole_characters(bytes: &[u8]) -> usize {
    match str::from_utf8(bytes) {
        Err(error) if error.error_len().is_none() => error.valid_up_to(),
        _ => bytes.len(),
    }
}

/// Visits one value's pieces in order. Fails unless they are all there.
pub(crate) async fn read(
    sql: &Sql,
    letter: i64,
    (index, length): crate::mapping::oversized::Cut,
    mut visit: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let query = "select bytes from outbox_relay.dead_letter_pieces
        where letter = $1 and place = $2 and start = $3 and octet_length(bytes) > 0";
    let mut start = 0;
    while start < length {
        let Some(row) = sql.query_opt(query, &[&letter, &(index as i32), &(start as i64)]).await? else {
            let problem = format!("a piece of dead letter {letter} is missing from outbox_relay.dead_letter_pieces");
            return Err(crate::error::Error::setup(problem));
        };
        let piece: &[u8] = row.try_get(0)?;
        visit(piece)?;
        start += piece.len();
    }
    Ok(())
}
