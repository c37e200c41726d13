"""The operations that can be traced, each as a function of two vectors of 12 entries."""

import math

import torch
import torch.nn.functional as F

from tests.truth import randoms

SIZE = 12
random = randoms(0)
Q, KERNEL, BIAS = random(SIZE, SIZE), random(4, 1, 2, 2), random(4)
BAND = torch.eye(SIZE).double().diff(dim=0)
COO = BAND.to_sparse()
INDEX, ORDER = torch.arange(SIZE) // 3, torch.tensor([5, 0, 3, 1, 4, 2])
MASK, EYE = torch.arange(SIZE) % 3 == 0, torch.eye(3).double()
WIDE = randoms(1)(2 * SIZE, 2 * SIZE)
PAIRS = torch.stack([INDEX, INDEX.flip(0) % 3])


def unary(module, names):
    return {name: lambda a, b, name=name: getattr(module, name)(a) for name in names.split()}


def binary(module, names):
    return {name: getattr(module, name) for name in names.split()}


def square(a):
    return a[:9].view(3, 3)


def regular(a):
    return square(a).flip(0) + 5 * EYE.flip(0)


def definite(a):
    return square(a) @ square(a).T + EYE


def image(a):
    return a.view(1, 1, 3, 4)


def parts(z):
    return torch.view_as_real(z.resolve_conj())


def written_into_zeros(a, b):
    out = torch.zeros(SIZE, dtype=a.dtype)
    alias = out[:4]
    for k in range(3):
        out[k] = a[k] * b[k + 1]
    out[1:] += a[:-1]
    out[5], out[ORDER[:2]] = 2.0, b[:2]
    out[6:9].mul_(3)
    return torch.cat([out, alias])


def written_into_eye(a, b):
    turn = torch.eye(4, dtype=a.dtype)
    turn[0, 0], turn[0, 1], turn[2, 3] = a[0], -b[0], 0.5
    turn.diagonal()[2:].add_(a[1:3])
    return turn @ turn.T


def written_by_a_mask(a, b):
    out = a.clone()
    out[b > 0] = 1.5
    out[MASK] = b[MASK]
    return out.index_fill_(0, ORDER[:1], 3.0).masked_fill_(a < -1, 0.5)


def reused_buffer(a, b):
    buffer, terms = torch.zeros(2, dtype=a.dtype), []
    for k in range(3):
        buffer[0] = k + 1
        terms.append(a[k] + buffer)
    return torch.cat(terms)


def complex_in_place(a, b):
    z = torch.zeros(SIZE, dtype=torch.complex128)
    z.real.copy_(a)
    z[1:] += 1j * b[1:]
    return z.conj().imag * z.real


EXACT = {
    **unary(torch, "neg abs relu square sign floor ceil round trunc frac nan_to_num"),
    **unary(F, "relu6 hardtanh hardshrink softshrink"),
    **binary(torch, "add sub mul maximum minimum fmax fmin copysign"),
    "alpha": lambda a, b: torch.sub(a, b, alpha=2) + torch.rsub(a, 1) + torch.addcmul(a, a, b, value=2),
    "leaky_relu": lambda a, b: F.leaky_relu(a, 0.25) + F.prelu(a + 0.25, b[:1]) + F.threshold(b, 0.5, 2),
    "where": lambda a, b: torch.where((a > b) | ~(a <= 0.5) & (b != 1), a * a, b) + torch.where(a >= 0, 1.0, b),
    "comparisons": lambda a, b: (a < b) * a + (a == b).double() + torch.logical_xor(a > 0, b > 0) + a.isfinite(),
    "any and all": lambda a, b: a * (b > 0).any() + b * (a.view(4, 3) > 0).all(1).repeat(3),
    "clamp": lambda a, b: torch.stack([a.clamp(-1, 1), a.clamp_min(0), a.clamp_max(0.5), a.clamp(min=b)]),
    "max": lambda a, b: torch.cat([a.max()[None], a.view(3, 4).max(1).values, a.view(3, 4).amax(0), torch.max(a, b)]),
    "min": lambda a, b: torch.cat([a.min()[None], a.view(3, 4).min(0).values, a.view(2, 2, 3).amin((0, 2))]),
    "argmax": lambda a, b: a.view(3, 4).argmax(1) * b[:3] + a.argmin(),
    "sort": lambda a, b: torch.cat(
        [a.sort(stable=True).values, b.view(3, 4).sort(dim=0, descending=True, stable=True)[0][0]]
    ),
    "an index that varies": lambda a, b: torch.cat(
        [b.view(3, 4).gather(1, a.view(3, 4).argmax(1, True))[:, 0], b[a.view(3, 4).argmin(0)]]
    ),
    "views": lambda a, b: a.view(3, 4).T.flatten() * b.unfold(0, 3, 3).flatten() + a[None].expand(2, -1)[1],
    "split": lambda a, b: torch.stack([*a.split(4), *b.view(3, 4).unbind()], 1),
    "moves": lambda a, b: torch.cat([a.flip(0), b.roll(2), a[:2].repeat(2), a[:3].repeat_interleave(2), a[:0]]),
    "triangles": lambda a, b: square(a).tril() + square(b).triu(1) + a[:3].diag() + square(b).diagonal(),
    "block_diag": lambda a, b: torch.block_diag(square(a), b[:2]),
    "index": lambda a, b: a[INDEX] + b.view(4, 3)[PAIRS[0], PAIRS[1]] + a[MASK].sum() + b.take(INDEX),
    "gather": lambda a, b: a.gather(0, INDEX + 2) + b.index_select(0, INDEX) + F.embedding(INDEX, b[:, None])[:, 0],
    "index_add": lambda a, b: a[:4].index_add(0, INDEX, b, alpha=2) + b[:4].index_copy(0, ORDER[1:3], a[:2]),
    "index_put": lambda a, b: a.index_put((INDEX,), b, accumulate=True) + b.index_put((ORDER,), a[:6]),
    "scatter": lambda a, b: a.scatter(0, ORDER, b[:6]) + a.scatter_add(0, INDEX, b) + b.scatter(0, ORDER, 2.0),
    "scatter amax": lambda a, b: a[:5].scatter_reduce(0, INDEX, b, "amax"),
    "pad": lambda a, b: torch.cat(
        [
            F.pad(a[None], (1, 2), value=0.5),
            *(F.pad(b[None], (2, 1), mode) for mode in ("reflect", "replicate", "circular")),
        ]
    ),
    "sum": lambda a, b: a.view(3, 4).sum(0) + a.sum() + b.nansum() + square(b).trace(),
    "prod": lambda a, b: a.view(4, 3).prod(1) + b[:3].prod(),
    "cumsum": lambda a, b: a.cumsum(0) + b.view(3, 4).cumprod(0).flatten() + a.diff(prepend=b[:1]),
    "band matrix": lambda a, b: BAND @ a,
    "products": lambda a, b: a.view(3, 2, 2) @ b.view(3, 2, 2) + a.view(2, 6) @ b.view(6, 2) + a @ b,
    "einsum": lambda a, b: torch.einsum("ij,kj,k->i", a.view(3, 4), b.view(3, 4), a[:3]),
    "outer": lambda a, b: (
        a[:3].outer(b[:3]) + torch.kron(a[:3], b[:3]).view(3, 3) + torch.addr(square(a), a[:3], b[:3])
    ),
    "linear": lambda a, b: F.linear(a.view(4, 3), square(b), a[:3]) + torch.addmv(b[:3], square(a), b[3:6], beta=2),
    "cross": lambda a, b: torch.linalg.cross(a.view(4, 3), b.view(4, 3)),
    "max_pool": lambda a, b: torch.cat(
        [F.max_pool2d(image(a), 2, 1, 1).flatten(), F.max_pool1d(b[None], 3, 2, dilation=2, ceil_mode=True)[0]]
    ),
    "sparse": lambda a, b: COO @ a + torch.sparse.mm(COO, b[:, None])[:, 0] + (a[None] @ COO.T)[0],
    "compressed sparse": lambda a, b: BAND.to_sparse_csr() @ a,
    "zeros": written_into_zeros,
    "eye": written_into_eye,
    "mask": written_by_a_mask,
    "reused buffer": reused_buffer,
    "in place": lambda a, b: a.clone().mul_(2).add_(b).clamp_(-1, 1).unsqueeze_(0).t_(),
    "complex in place": complex_in_place,
}
"""On small multiples of 1/2 these make no rounding errors, so a kink after them is met exactly."""

ROUNDED = {
    **unary(torch, "sin cos tan tanh sigmoid exp exp2 expm1 log log2 log10 log1p sqrt rsqrt reciprocal sinc logit"),
    **unary(torch, "asin acos atan sinh cosh asinh acosh atanh erf erfc erfinv deg2rad rad2deg"),
    **unary(F, "elu selu celu gelu silu mish softplus softsign logsigmoid tanhshrink hardsigmoid hardswish glu"),
    **unary(torch.special, "entr ndtr"),
    **binary(torch, "div pow atan2 hypot logaddexp logaddexp2 remainder fmod dist"),
    **binary(F, "mse_loss l1_loss smooth_l1_loss huber_loss"),
    "gamma": lambda a, b: torch.stack([(a.abs() + 0.1).lgamma(), (b + 0.25).digamma(), (a * a + 1).polygamma(1)]),
    "powers": lambda a, b: torch.stack([a**3, a**-2, a**0, a**1.5, a**0.5, 2**b, a**20, a**INDEX]),
    "lerp": lambda a, b: torch.lerp(a, b, 0.3) + torch.addcdiv(a, b, 2 + a * a) + F.gelu(a, approximate="tanh"),
    "xlogy": lambda a, b: torch.xlogy(a, b.abs()) + torch.special.xlog1py(b, a * a),
    "vander": lambda a, b: torch.linalg.vander(a[:4]),
    "x Q x": lambda a, b: a @ Q @ a,
    "moments": lambda a, b: a.view(3, 4).mean(0) + a.var() + b.view(4, 3).std(1) + a.view(4, 3).var(1, correction=0),
    "scatter mean": lambda a, b: a[:5].scatter_reduce(0, INDEX, b, "mean", include_self=False),
    "softmax": lambda a, b: a.view(3, 4).softmax(1) + b.view(3, 4).log_softmax(0),
    "logsumexp": lambda a, b: a.view(3, 4).logsumexp(1) + b[:3].logcumsumexp(0),
    "norm": lambda a, b: a.view(6, 2).norm(dim=1) + square(b).norm(),
    "other norms": lambda a, b: torch.stack([a.view(6, 2).norm(p, 1) for p in (1, 3, math.inf)]),
    "normalize": lambda a, b: F.normalize(a.view(4, 3)) + F.layer_norm(b.view(4, 3), (3,), a[:3], b[:3]),
    "cross_entropy": lambda a, b: F.cross_entropy(a.view(3, 4), ORDER[1:4]) + F.cross_entropy(a, b.softmax(0)),
    "binary losses": lambda a, b: (
        F.binary_cross_entropy_with_logits(a, MASK.double()) + F.binary_cross_entropy(b.sigmoid(), MASK.double())
    ),
    "other losses": lambda a, b: (
        F.kl_div(a, b.exp(), reduction="sum") + F.soft_margin_loss(a, 2 * MASK.double() - 1) + F.poisson_nll_loss(a, b)
    ),
    "batch_norm": lambda a, b: F.batch_norm(a.view(3, 4), BIAS, BIAS.exp(), b[:4], b[4:8]),
    "bilinear": lambda a, b: (
        F.bilinear(a[:2], b[:3], b.view(2, 2, 3)) + torch.addbmm(a[:2], a.view(2, 2, 3), b.view(2, 3, 2), beta=2)
    ),
    "distribution": lambda a, b: torch.distributions.Normal(a, 1 + b * b).log_prob(Q[0]),
    "transforms": lambda a, b: torch.fft.irfft(torch.fft.rfft(a, 16) * torch.fft.fft(torch.complex(a, b))[:9]),
    "a constant system": lambda a, b: torch.linalg.solve(WIDE, torch.cat([a, b.sin()])),
    "index_reduce": lambda a, b: a[:4].index_reduce(0, INDEX, b, "mean"),
    "topk": lambda a, b: (a + Q[0]).topk(3).values + (b + Q[1]).view(3, 4).topk(1, largest=False).values[:, 0],
    "complex trigonometry": lambda a, b: parts(
        (a + 1j).sin() + (1j * b).cos() + (a + 0.5j).tanh() + (b + 1j).tan() + (a[:3] + 1j).prod()
    ),
    "conv1d": lambda a, b: F.conv1d(a.view(1, 2, 6), b.view(2, 2, 3), a[:2], stride=2, padding=2, dilation=2),
    "conv2d": lambda a, b: F.conv2d(a.view(1, 2, 2, 3), KERNEL, BIAS, padding=1, groups=2),
    "conv3d": lambda a, b: F.conv3d(a.view(1, 1, 2, 2, 3), b[:8].view(1, 1, 2, 2, 2)),
    "conv_transpose": lambda a, b: F.conv_transpose2d(a.view(1, 4, 1, 3), KERNEL, None, 2, (0, 1), 1, groups=2),
    "avg_pool": lambda a, b: torch.cat(
        [
            F.avg_pool2d(image(a), 2, padding=1, count_include_pad=False).flatten(),
            F.avg_pool1d(b[None], 5, 3, 1, ceil_mode=True)[0],
            F.adaptive_avg_pool2d(image(a), (2, 3)).flatten(),
        ]
    ),
    "interpolate": lambda a, b: F.interpolate(image(a), (4, 5), mode="bilinear") + F.interpolate(image(b), (4, 5)),
    "assembled sparse": lambda a, b: (
        torch.sparse_coo_tensor(PAIRS, a, (4, 3), check_invariants=True).to_dense() @ b[:3]
    ),
    "complex products": lambda a, b: parts(
        torch.complex(a, b) * ((Q + 1j * Q.T) @ torch.polar(a * a + 1, b)).conj() / (1 + 1j * a)
    ),
    "complex functions": lambda a, b: torch.cat(
        [parts((1j * a).exp() ** 2 + (2 + 1j * b).log() + (2 + 1j * a).sqrt()).flatten(), (a + 1j * b).abs()]
    ),
    "complex sums": lambda a, b: (
        torch.zeros(4, dtype=torch.complex128).index_add(0, INDEX, (a + 2j) * (1 - 1j * b)).cumsum(0).real
        + torch.vdot(a + 1j, b * 1j).imag
        + (2 + 1j * a[:4]).angle()
    ),
    "solve": lambda a, b: torch.linalg.solve(regular(a), b[:3]) + torch.linalg.solve(regular(a), square(b), left=False),
    "inv": lambda a, b: torch.linalg.inv(torch.stack([regular(a), definite(b)])),
    "complex solve": lambda a, b: parts(torch.linalg.solve(definite(a) + 1j * EYE, b[:3] + 0j)),
    "det": lambda a, b: regular(a).det() + (a[:5].outer(b[:5]) / 9 + Q[:5, :5]).det() + definite(b).logdet(),
    "cholesky": lambda a, b: torch.cholesky_solve(square(b), torch.linalg.cholesky(definite(a))),
    "triangular": lambda a, b: (
        torch.linalg.solve_triangular(definite(a), square(b), upper=True)
        + torch.linalg.solve_triangular(square(a), square(b), upper=False, left=False, unitriangular=True)
    ),
}
OPERATIONS = EXACT | ROUNDED
