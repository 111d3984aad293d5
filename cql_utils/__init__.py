"""More datasets, checks on data, and runs that resume, for cql_continuous.py and cql_atari.py.

The CQL algorithm is not in this package: each script contains all of its own algorithm.

The modules form the three groups below. A script imports the first module of its own group. The
first two groups may import the shared one but never each other, and no module imports a script.

continuous   _continuous_plumbing, datasets, mismatches, own_logs, _log_checks, array_files,
             transitions, envs, maze2d, _triton_first, minari_data, d4rl
Atari        _atari_plumbing, dqn_replay, replay_formats, atari_envs
shared       _plumbing, _released, flags, reports, runs, _setting_types, _code_copies,
             _old_checkpoints, downloads, files, machine, errors
"""
