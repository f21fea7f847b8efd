"""Migrations, by which what users stored with an earlier release still opens."""
