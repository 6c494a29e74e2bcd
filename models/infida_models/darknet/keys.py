"""The cfg keys that the importer uses, ignores, or accepts only with their default value."""


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


ALIASES = {
    "network": "net",
    "conv": "convolutional",
    "max": "maxpool",
    "avg": "avgpool",
    "soft": "softmax",
}

USED = {
    "net": _words("width height channels letter_box"),
    "convolutional": _words(
        """filters size stride stride_x stride_y pad padding dilation groups batch_normalize
        activation"""
    ),
    "maxpool": _words("size stride stride_x stride_y padding"),
    "avgpool": (),
    "route": _words("layers groups group_id"),
    "shortcut": _words("from activation"),
    "scale_channels": _words("from activation"),
    "sam": _words("from activation"),
    "upsample": _words("stride"),
    "dropout": (),
    "yolo": _words("classes num mask anchors scale_x_y new_coords nms_kind"),
    "softmax": (),
    "cost": (),
}

# These keys affect only training.
HARMLESS = {
    "net": _words(
        """batch subdivisions momentum decay angle aspect saturation exposure hue flip blur
        gaussian_noise mosaic mosaic_bound mixup cutmix min_crop max_crop min_ratio max_ratio
        learning_rate learning_rate_min burn_in max_batches policy steps scales step scale gamma
        power sgdr_cycle sgdr_mult seq_scales adam b1 b2 eps ema_alpha loss_scale label_smooth_eps
        dynamic_minibatch optimized_memory workspace_size_limit_mb use_cuda_graph adversarial_lr
        attention max_chart_loss resize_step weights_reject_freq equidistant_point
        badlabels_rejection_percentage num_sigmas_reject_badlabels cudnn_half"""
    ),
    "layer": _words(
        """stopbackward onlyforward dont_update burnin_update train_only_bn learning_rate dontsave
        assisted_excitation grad_centr probability dropblock dropblock_size_rel dropblock_size_abs
        jitter resize random max max_delta ignore_thresh truth_thresh iou_thresh iou_thresh_kind
        iou_loss iou_normalizer cls_normalizer obj_normalizer delta_normalizer objectness_smooth
        label_smooth_eps focal_loss counters_per_class show_details beta_nms type"""
    ),
}

# These features are not supported. Each is listed with the value that turns it off.
NEUTRAL: dict[str, float | str] = {
    **dict.fromkeys(
        _words(
            """antialiasing binary xnor bin_output flipped cbn coordconv sway rotate stretch
            stretch_sway deform reverse dontload dontloadscales numload clip maxpool_depth
            scale_wh spatial"""
        ),
        0,
    ),
    **dict.fromkeys(_words("scale alpha beta groups temperature out_channels"), 1),
    "weights_type": "none",
    "weights_normalization": "none",
    "share_index": "none",
    "embedding_layer": "none",
    "tree": "none",
    "map": "none",
}
