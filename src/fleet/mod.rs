//! One relay for each database that matches.
