"""Lifetimes, renewals, costs, optimal designs and partial factors (Rackwitz 2000)."""
