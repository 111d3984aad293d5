"""Datasets, environments and run folders for cql_continuous.py and cql_atari.py.

The CQL algorithm is not in this package: each script contains all of its own algorithm.

The modules form the three groups below. A script imports its own group and the shared one. The
first two groups may import the shared one but never each other, and no module imports a script.

continuous   datasets, mismatches, own_logs, _log_checks, array_files, transitions,
             envs, maze2d, _triton_first, minari_data, d4rl
Atari        dqn_replay, replay_formats, atari_envs
shared       flags, _setting_types, runs, _old_checkpoints, reports, downloads, files,
             machine, errors
"""
