//! settings_review
