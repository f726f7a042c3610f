//! Reads times in the forms that Postgres writes.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

/// `None` for infinity, and outside the years 1 to 9999.
pub(super) fn with_zone(text: &[u8]) -> Option<Timestamp> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// As [`with_zone`], and a time that has no zone is in UTC.
pub(super) fn of_column(text: &[u8]) -> Option<Timestamp> {
    with_zone(text).or_else(|| Offset::UTC.to_timestamp(str::from_utf8(text).ok()?.parse::<DateTime>().ok()?).ok())
}

/// In microseconds since 1970. A time that cannot be read never comes, unless it is surely past.
pub(super) fn not_before_us(text: &[u8]) -> Option<i64> {
    if text == b"-infinity" || text.ends_with(b"BC") {
        return None;
    }
    Some(of_column(text).map_or(i64::MAX, Timestamp::as_microsecond))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_a_time_is_read() {
        for (text, time_us) in [
            ("1970-01-01 00:00:01.5+00", Some(1_500_000)),
            ("1970-01-01 00:00:01", Some(1_000_000)),
            ("1970-01-01T05:30:00.000001+05:30", Some(1)),
            ("1970-01-02", Some(86_400_000_000)),
            ("infinity", Some(i64::MAX)),
            ("12000-01-01 00:00:00+00", Some(i64::MAX)),
            ("-infinity", None),
            ("0044-03-15 00:00:00+00 BC", None),
        ] {
            assert_eq!(not_before_us(text.as_bytes()), time_us, "{text}");
        }
    }
}
