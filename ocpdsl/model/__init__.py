"""The language and its checks. It knows no mesh and no solver."""
