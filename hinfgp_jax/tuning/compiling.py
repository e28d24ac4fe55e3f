from hinfgp_jax._core.compiling import bind, jit


def run_seldom(f, *a):
    return jit(f)(*a)


def Often(tree):
    return lambda f, x: bind(f, tree)(x)
