"""Data, simulators and the run folder for cql_continuous.py and cql_atari.py. No algorithm is here.

Imports run one way: a script, then the modules of its setting, then the shared ones.

continuous   datasets, mismatches, own_logs, array_files, transitions, minari_data, envs, d4rl
Atari        dqn_replay, replay_formats, atari_envs
shared       flags, runs, reports, downloads, files, machine, errors
"""
