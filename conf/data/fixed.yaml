# Every batch comes from `system` and `channel`.
batch_size: 4
validation_batches: 8
mixture: null
