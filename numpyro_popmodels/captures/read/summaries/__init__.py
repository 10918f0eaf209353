"""Readers of summarised captures. Each lays out histories that have the summary's likelihood."""
