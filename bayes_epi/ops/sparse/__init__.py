"""Sparse algebra for every chain and replicate at once.

All of it comes down to products of a CSR matrix with a dense one. torch has that product on CUDA, and on a CPU with or
without MKL. A matrix is analysed once, on the host, and its vectors never leave the device.
"""
