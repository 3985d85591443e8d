"""A posterior on a grid."""
