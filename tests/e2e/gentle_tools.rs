//! gentle_tools
