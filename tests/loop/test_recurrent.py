"""The loop under a recurrent layer, whose code is kept from call to call."""

import torch

import torch_hebb as th


def test_code_that_was_made_in_inference_mode_serves_outside_it():
    rnn, x = th.DilutedRNN(2, 37), torch.rand(2, 5, 2)
    with torch.inference_mode():
        expected = rnn.eval()(x)
    assert torch.equal(rnn.train()(x), expected)


def test_layers_of_one_size_keep_their_own_weights_and_time_constants():
    rnns, x = [th.DilutedRNN(2, 9, tau=tau).eval() for tau in (0.1, 0.5)], torch.rand(2, 5, 2)
    with th.use_compiled(False):
        expected = [rnn(x) for rnn in rnns]
    torch.testing.assert_close([rnn(x) for rnn in rnns], expected)
