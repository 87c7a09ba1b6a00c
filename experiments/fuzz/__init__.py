"""Seeded fuzzers for everything that reads a user's file: ``python -m experiments.fuzz``.

A target damages a sound input at random and hands it to a reader. The reader may accept it, or
refuse it with a message. Any other exception, a broken invariant or a slow answer is a finding.
"""
